#include "agent/memory/page_codec.hpp"

#include "common/compression.hpp"
#include "common/hash.hpp"
#include "common/wire/moving.pb.h"

namespace vmroam {
namespace {

// What the receiver found of a page, and so in which form it can go.
constexpr char kWhole = 0, kLeftOut = 1, kDifference = 2;
constexpr uint64_t kMaxPageNumber = kTiB / kPageBytes;

void exclusive_or(ByteSpan into, ByteView other) {
  std::ranges::transform(into, other, into.begin(), std::bit_xor<uint8_t>());
}

}  // namespace

void PageHistory::set(uint64_t number, uint64_t hash) {
  if (number >= kMaxPageNumber) return;
  hashes_.resize(std::max<size_t>(hashes_.size(), number + 1));
  hashes_[number] = hash;
}

OutgoingBatch::OutgoingBatch(MemoryBatch batch, const KnownPages& known_pages, PageHistory& history,
                             wire::PageOffer& offer)
    : batch_(std::move(batch)), bases_(batch_.cuts.size()) {
  for (size_t index = 0; index < bases_.size(); ++index) {
    const uint64_t hash = checksum(batch_.page(index));
    const uint64_t before = history.at(batch_.numbers[index]);
    offer.add_hashes(hash);
    if (before == hash) continue;
    if (Bytes base(before == 0 ? 0 : kPageBytes); !base.empty() && known_pages.index.find(before, base)) {
      offer.add_based_pages(static_cast<uint32_t>(index));
      offer.add_base_hashes(before);
      bases_[index] = std::move(base);
    }
    known_pages.keep(hash, batch_.page(index));
    history.set(batch_.numbers[index], hash);
  }
}

void OutgoingBatch::deliver(const wire::PageAnswer& answer, int compression_level, wire::PageDelivery& delivery) const {
  std::string forms = answer.found();
  if (forms.size() != bases_.size()) fail("an answer does not fit its offer");
  Bytes found;
  for (size_t index = 0; index < forms.size(); ++index) {
    if (forms[index] != kWhole) append(found, forms[index] == kLeftOut ? batch_.page(index) : ByteView(bases_[index]));
  }
  // A guest can make two pages with one XXH3.
  if (text_of(digest(found)) != answer.digest()) std::ranges::fill(forms, kWhole);

  Bytes plain = batch_.literals;
  for (size_t index = 0; index < forms.size(); ++index) {
    if (forms[index] == kLeftOut) continue;
    append(plain, batch_.page(index));
    const ByteSpan page = ByteSpan(plain).last(kPageBytes);
    if (forms[index] == kDifference && !bases_[index].empty()) {
      exclusive_or(page, bases_[index]);
      if (std::ranges::count(page, 0) > std::ranges::count(batch_.page(index), 0) + std::ssize(page) / 16) continue;
      copy_bytes(batch_.page(index), page);
    }
    forms[index] = kWhole;
  }
  delivery.set_forms(forms);
  delivery.mutable_cuts()->Add(batch_.cuts.begin(), batch_.cuts.end());
  delivery.set_literal_bytes(static_cast<uint32_t>(batch_.literals.size()));
  delivery.set_packed(std::string(text_of(compress(plain, compression_level))));
}

IncomingBatch::IncomingBatch(const wire::PageOffer& offer, const KnownPages& known_pages, wire::PageAnswer& answer)
    : hashes_(offer.hashes().begin(), offer.hashes().end()), found_(hashes_.size(), kWhole) {
  if (hashes_.size() > kMaxBatchPages || offer.based_pages_size() != offer.base_hashes_size())
    fail("an offer of pages is malformed");
  pages_.resize(hashes_.size() * kPageBytes);
  Bytes found;
  int based = 0;
  for (size_t index = 0; index < hashes_.size(); ++index) {
    const ByteSpan page = ByteSpan(pages_).subspan(index * kPageBytes, kPageBytes);
    const bool has_base = based < offer.based_pages_size() && offer.based_pages(based) == index;
    if (known_pages.index.find(hashes_[index], page)) {
      found_[index] = kLeftOut;
    } else if (has_base && known_pages.index.find(offer.base_hashes(based), page)) {
      found_[index] = kDifference;
    }
    based += has_base ? 1 : 0;
    if (found_[index] != kWhole) append(found, page);
  }
  answer.set_found(found_);
  answer.set_digest(std::string(text_of(digest(found))));
}

MemoryBatch IncomingBatch::assemble(const wire::PageDelivery& delivery, const KnownPages& known_pages) && {
  const std::string& forms = delivery.forms();
  if (forms.size() != found_.size() || delivery.literal_bytes() > kMaxBatchLiterals)
    fail("a delivery of pages does not fit its offer");
  Bytes plain(delivery.literal_bytes() +
              (forms.size() - static_cast<size_t>(std::ranges::count(forms, kLeftOut))) * kPageBytes);
  decompress(bytes_of(delivery.packed()), plain);

  ByteView rest = ByteView(plain).subspan(delivery.literal_bytes());
  for (size_t index = 0; index < forms.size(); ++index) {
    if (forms[index] != kWhole && forms[index] != found_[index]) fail("a delivery of pages does not fit its offer");
    if (forms[index] == kLeftOut) continue;
    const ByteSpan page = ByteSpan(pages_).subspan(index * kPageBytes, kPageBytes);
    if (forms[index] == kWhole) {
      copy_bytes(rest.first(kPageBytes), page);
    } else {
      exclusive_or(page, rest.first(kPageBytes));
    }
    rest = rest.subspan(kPageBytes);
    if (checksum(page) != hashes_[index]) fail("a page arrived damaged");
    known_pages.cache.keep(hashes_[index], page);
  }
  plain.resize(delivery.literal_bytes());
  return {std::move(plain), {delivery.cuts().begin(), delivery.cuts().end()}, std::move(pages_), {}};
}

}  // namespace vmroam
