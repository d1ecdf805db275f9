#include "agent/memory/mirror_receiver.hpp"

namespace vmroam {
namespace {

void require_sound_pages(bool are_sound) {
  if (!are_sound) fail("a message with pages of memory is malformed");
}

}  // namespace

TagKey key_in(const wire::MirrorOffer& offer) {
  TagKey key{};
  require_sound_pages(offer.key().size() == key.size());
  copy_bytes(bytes_of(offer.key()), key);
  return key;
}

wire::ChannelMessage reply_to(const wire::MirrorOffer& offer, Mirror& mirror) {
  wire::ChannelMessage message;
  wire::MirrorReply& reply = *message.mutable_mirror_reply();
  if (text_of(mirror.root()) == offer.root()) return message;
  Bytes leaves;
  for (const uint64_t leaf : mirror.leaves()) append(leaves, memory_of(leaf));
  reply.set_packed_leaves(std::string(text_of(compress(leaves, 1))));
  return message;
}

std::vector<uint64_t> MirrorReceiver::numbers_in(const wire::MirrorPages& pages) const {
  require_sound_pages(static_cast<size_t>(pages.steps_size()) <= kMaxListedPages);
  std::vector<uint64_t> numbers;
  uint64_t number = 0;
  for (const int64_t step : pages.steps()) {
    numbers.push_back(number += static_cast<uint64_t>(step));
    require_sound_pages(number < mirror_.pages());
  }
  return numbers;
}

void MirrorReceiver::store(uint64_t number, ByteView page) {
  if (mirror_.write(number, page)) changed_(number);
}

wire::ChannelMessage MirrorReceiver::take(const wire::MirrorPages& pages) {
  const std::vector<uint64_t> numbers = numbers_in(pages);
  wire::ChannelMessage reply;
  reply.set_taken(true);
  switch (pages.form()) {
    case wire::MirrorPages::ZEROES:
      for (const uint64_t number : numbers) store(number, {});
      break;
    case wire::MirrorPages::OFFERED: look_for(numbers, pages, *reply.mutable_answer()); break;
    case wire::MirrorPages::EDITED:
    case wire::MirrorPages::WHOLE: unpack(numbers, pages); break;
    case wire::MirrorPages::COPIED:
      require_sound_pages(pages.sources_size() == pages.steps_size());
      for (size_t index = 0; index < numbers.size(); ++index) {
        mirror_.read(pages.sources(static_cast<int>(index)), page_);
        store(numbers[index], page_);
      }
      break;
    default: require_sound_pages(false);
  }
  return reply;
}

void MirrorReceiver::look_for(const std::vector<uint64_t>& numbers, const wire::MirrorPages& pages,
                              wire::PageAnswer& answer) {
  require_sound_pages(pages.hashes_size() == pages.steps_size());
  Bytes found((numbers.size() + 7) / 8);
  Bytes tags;
  for (size_t index = 0; index < numbers.size(); ++index) {
    if (const uint64_t hash = pages.hashes(static_cast<int>(index)); mirror_.hash_at(numbers[index]) != hash) {
      if (!mirror_.find(hash, page_) && !index_.find(hash, page_)) continue;
      store(numbers[index], page_);
    }
    found[index / 8] |= static_cast<uint8_t>(1U << index % 8);
    append(tags, memory_of(mirror_.tag_at(numbers[index])));
  }
  answer.set_found(std::string(text_of(found)));
  answer.set_digest(std::string(text_of(digest(tags))));
}

void MirrorReceiver::unpack(const std::vector<uint64_t>& numbers, const wire::MirrorPages& pages) {
  require_sound_pages(numbers.size() <= kMaxPackedPages);
  const auto page_in = [](Bytes& all, size_t index) { return ByteSpan(all).subspan(index * kPageBytes, kPageBytes); };
  plain_.resize(numbers.size() * kPageBytes);
  if (pages.form() == wire::MirrorPages::WHOLE) {
    decompressor_.add(bytes_of(pages.packed()), plain_);
  } else {
    bases_.resize(plain_.size());
    for (size_t index = 0; index < numbers.size(); ++index) mirror_.read(numbers[index], page_in(bases_, index));
    decompress(bytes_of(pages.packed()), plain_, bases_);
  }
  for (size_t index = 0; index < numbers.size(); ++index) store(numbers[index], page_in(plain_, index));
}

}  // namespace vmroam
