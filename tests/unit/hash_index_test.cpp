#include <doctest/doctest.h>

#include "agent/transfer/reassembly.hpp"
#include "tests/unit/store_bench.hpp"

namespace vmroam::testing {
namespace {

TEST_CASE("a block is reused for its hash only if the sender's digest agrees") {
  Bench bench;
  const Bytes here = bench.random.bytes(kBlockBytes);
  const Bytes other = bench.random.bytes(kBlockBytes);
  bench.store->write(kVm, {8, 16}, here);
  HashIndex index(bench.disk, "/store/hashes", bench.store->log());

  const std::vector<Piece> pieces{{kForeign, {64, 80}}};
  Reassembly reassembly;
  reassembly.find_known(index, pieces, std::array{checksum(other), checksum(here)});
  CHECK_FALSE(reassembly.known().has(0));
  CHECK(reassembly.known().has(1));
  Bytes both = other;
  both.insert(both.end(), here.begin(), here.end());
  CHECK(reassembly.assemble(pieces, other, false, text_of(digest(here))) == both);
  CHECK_FALSE(reassembly.assemble(pieces, other, false, text_of(digest(other))).has_value());
}

TEST_CASE("a block is found by its hash for as long as any copy of it is here") {
  constexpr SectorRange kFirst{0, 64}, kSecond{128, 192};
  Bench bench;
  HashIndex index(bench.disk, "/store/hashes", bench.store->log());
  Bytes data = thin_blocks(bench.random, 8);
  const auto write_and_index = [&](SectorRange range) {
    bench.store->write(kVm, range, data);
    index.catch_up(kGiB);
  };
  write_and_index(kFirst);
  SUBCASE("when saved memory goes") {
    for (int suspend = 0; suspend < 20; ++suspend) {
      bench.store->write(kVm, {64, 128}, bench.random.bytes(32 * kKiB));
      add_memory(*bench.store, data);
      index.catch_up(kGiB);
      bench.store->change_layout(kVm, [](Layout& layout) { layout.volumes.pop_back(); });
    }
  }
  SUBCASE("when a snapshot with a later copy goes") {
    write_and_index(kSecond);
    bench.store->pin(kVm, "snapshot", bench.store->cut(kVm, {}));
    bench.store->zero(kVm, kSecond);
    bench.store->cut(kVm, {});
    bench.store->pin(kVm, "snapshot", nullptr);
  }
  SUBCASE("when the first copy goes") {
    write_and_index(kSecond);
    bench.store->zero(kVm, kFirst);
  }
  SUBCASE("when a later copy is evicted") {
    write_and_index(kSecond);
    bench.store->evict({{bench.store->cut(kVm, {})->id, kSecond}});
  }
  SUBCASE("when only saved memory has it") {
    add_memory(*bench.store, data);
    bench.store->zero(kVm, kFirst);
  }
  SUBCASE("when saved memory has filled the table, and then the first copy goes") {
    write_and_index(kSecond);
    const Sector start = add_memory(*bench.store, Bytes(4 * kMiB)).start;
    for (int part = 0; part < 150; ++part)
      bench.store->write(kVm, {start, start + 1024 * kBlockSectors}, thin_blocks(bench.random, 1024, 8));
    index.catch_up(kGiB);
    bench.store->zero(kVm, kFirst);
  }
  SUBCASE("when many times as many blocks as the table holds have come and gone") {
    for (int round = 0; round < 12'000; ++round) {
      bench.store->write(kVm, {64, 256}, thin_blocks(bench.random, 24, 8));
      index.catch_up(kGiB);
      if (round % 100 == 0) bench.settle();
    }
  }
  bench.store->cut(kVm, {});
  bench.settle();
  index.catch_up(kGiB);
  for (size_t at = 0; at < data.size(); at += kBlockBytes) {
    Bytes found(kBlockBytes);
    CHECK(index.find(checksum(ByteView(data).subspan(at, kBlockBytes)), found));
  }
}

TEST_CASE("the index counts saved memory against its budget as it is when unpacked") {
  Bench bench;
  HashIndex index(bench.disk, "/store/hashes", bench.store->log());
  add_memory(*bench.store, thin_blocks(bench.random, 16 * kMiB / kBlockBytes, 8));
  int steps = 0;
  for (; index.is_behind(); ++steps) index.catch_up(kMiB);
  CHECK(steps >= 12);
}

}  // namespace
}  // namespace vmroam::testing
