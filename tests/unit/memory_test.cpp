#include <doctest/doctest.h>

#include "agent/memory/lost_writes.hpp"
#include "agent/memory/page_codec.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/wire/moving.pb.h"
#include "policies/convergence.hpp"
#include "tests/support/migration.hpp"

namespace vmroam::testing {
namespace {

// Returns the bytes that crossed, having checked that the stream came out as it went in.
size_t carry(ByteView stream, Side& from, Side& to, Random& random, bool spoil_digest = false) {
  Bytes out;
  size_t crossed = 0;
  for (MemoryBatch& batch : split(stream, random)) {
    wire::PageOffer offer;
    wire::PageAnswer answer;
    wire::PageDelivery delivery;
    const OutgoingBatch outgoing(std::move(batch), from.known_pages, from.history, offer);
    IncomingBatch incoming(offer, to.known_pages, answer);
    if (spoil_digest) (*answer.mutable_digest())[0] ^= 1;
    outgoing.deliver(answer, 1, delivery);
    append(out, std::move(incoming).assemble(delivery, to.known_pages).joined());
    crossed += offer.ByteSizeLong() + delivery.ByteSizeLong();
  }
  REQUIRE(text_of(out) == text_of(stream));
  return crossed;
}

TEST_CASE("the codec gives back any stream byte for byte: whole, damaged, cut short or unknown") {
  Side from;
  Side to;
  for (uint64_t seed = 0; seed < 120; ++seed) {
    Random random(seed);
    Bytes stream = seed % 10 == 9 ? random.bytes(random.below(30'000)) : Stream(random_pages(random, 12), 2).bytes;
    for (uint64_t flips = stream.empty() ? 0 : random.below(4); flips > 0; --flips) {
      stream[random.below(random.percent(70) ? std::min<size_t>(120, stream.size()) : stream.size())] ^=
          1 << random.below(8);
    }
    if (random.percent(30)) stream.resize(random.below(stream.size() + 1));
    carry(stream, from, to, random);
  }
}

TEST_CASE("pages of zeroes are left out of the first pass, and of no other") {
  Random random(1);
  const Bytes stream = Stream({{}, random.bytes(kPageBytes), {}, {}}, 2).bytes;
  Bytes expected = stream;
  const Bytes omitted = [] {
    Stream records({});
    records.bytes.clear();
    return records.put(2 * kPageBytes | 0x22, 8).put(0, 1).put(3 * kPageBytes | 0x22, 8).put(0, 1).bytes;
  }();
  const auto first = std::search(expected.begin(), expected.end(), omitted.begin(), omitted.end());
  REQUIRE((first != expected.end()));
  expected.erase(first, first + std::ssize(omitted));

  Bytes edited;
  for (const MemoryBatch& batch : split(stream, random, StreamSplitter({.omit_zeroes = true})))
    append(edited, batch.joined());
  CHECK((edited == expected));
}

TEST_CASE("writes that QEMU has lost are added to the end of its pages") {
  Random random(1);
  const std::vector<Bytes> sent = {
      random.bytes(kPageBytes), random.bytes(kPageBytes), {}, random.bytes(kPageBytes), {}};
  std::vector<Bytes> memory = sent;
  memory[1][7] ^= 1;
  memory[2] = random.bytes(kPageBytes);
  memory[3].clear();
  const auto visit_memory = [&](const LostWrites::Visit& visit, const LostWrites::Expected&) {
    for (size_t number = 0; number < memory.size(); ++number) {
      if (!memory[number].empty()) visit(number, memory[number]);
    }
  };
  const Bytes stream = Stream(sent, 2).bytes;
  LostWrites lost(memory.size() * kPageBytes, visit_memory);
  Bytes mended;
  for (const MemoryBatch& batch : split(stream, random, StreamSplitter({.lost_writes = &lost})))
    append(mended, batch.joined());
  CHECK(mended.size() == stream.size() + 3 * (8 + 7 + kPageBytes));

  std::vector<Bytes> arrived(memory.size());
  for (const MemoryBatch& batch : split(mended, random)) {
    for (size_t index = 0; index < batch.numbers.size(); ++index) {
      const ByteView page = batch.page(index);
      arrived.at(batch.numbers[index]) = is_all_zeroes(page) ? Bytes() : Bytes(page.begin(), page.end());
    }
  }
  CHECK((arrived == memory));

  LostWrites of_other_memory(kMiB, visit_memory);
  CHECK_THROWS_AS(split(stream, random, StreamSplitter({.lost_writes = &of_other_memory})), Error);
}

TEST_CASE("pages that the target has do not cross, and those that changed a little go as differences") {
  Random random(1);
  std::vector<Bytes> pages = random_pages(random, 100);
  Side from;
  Side to;
  CHECK(carry(Stream(pages).bytes, from, to, random) > 60 * kPageBytes);
  CHECK(carry(Stream(pages).bytes, from, to, random) < kPageBytes);
  CHECK(carry(Stream(pages).bytes, to, from, random) < kPageBytes);
  for (Bytes& page : pages) {
    if (!page.empty()) ++page[random.below(kPageBytes)];
  }
  CHECK(carry(Stream(pages).bytes, from, to, random) < 2 * kPageBytes);
  CHECK(carry(Stream(pages).bytes, from, to, random, true) > 60 * kPageBytes);

  Side small(16 * kPageBytes);
  carry(Stream(pages).bytes, from, small, random);
  CHECK(small.disk.open("/memory/pages", FileSystem::IfMissing::fail)->size_bytes() == 16 * kPageBytes);
}

TEST_CASE("saved memory counts only once it is whole, and comes back as it went in") {
  Random random(1);
  Side side;
  constexpr VmId kVm{1};
  side.store.open_head(kVm, {}, Layout());
  const Bytes stream = Stream(random_pages(random, 300)).bytes;
  MemorySaver saver(side.store, kVm);
  for (const MemoryBatch& batch : split(stream, random)) saver.add(batch);
  CHECK_FALSE(has_saved_memory(side.store.cut(kVm, {})->layout()));
  saver.finish({"<domain/>", true});

  const CheckpointPtr saved = side.store.cut(kVm, {});
  MemoryLoader loader(saved->layout(), [&](SectorRange range) {
    Bytes data(range.bytes());
    side.store.read({kVm, saved}, range, data, Blocking::wait);
    return data;
  });
  Bytes out;
  while (const auto batch = loader.next()) append(out, batch->joined());
  CHECK(text_of(out) == text_of(stream));
  CHECK(loader.guest().domain == "<domain/>");
}

TEST_CASE("a move always ends") {
  CHECK(allowed_pause({false, 5s, std::nullopt, 0}) == kNoPause);
  CHECK(allowed_pause({false, 5s, 1s, 2}) < 100ms);
  CHECK(allowed_pause({false, 5s, 20s, 6}) == kAnyPause);
  CHECK(allowed_pause({false, 5s, 70s, 1}) == kAnyPause);
}

}  // namespace
}  // namespace vmroam::testing
