#include <doctest/doctest.h>

#include "agent/store/recovery.hpp"
#include "tests/unit/store_bench.hpp"

namespace vmroam::testing {
namespace {

// Random work on a store, with pins whose contents it remembers.
struct Torture : Bench {
  using Bench::Bench;

  void act() {
    const uint64_t roll = random.below(100);
    const Sector start = random.below(kSectors);
    if (roll < 70)
      return write({start, std::min(kSectors, start + random.between(1, roll < 10 ? 120 : 12))}, roll % 9 == 0);
    if (roll < 78) return compactor->step(random.percent(50));
    if (roll < 86) {
      store->sync();
      announced.insert(store->pinned(kVm, kLatestPin)->id);
      return model.flush();
    }
    const CheckpointPtr cut = store->cut(kVm, {});
    remember(cut->id);
    if (roll < 94) store->pin(kVm, fmt::format("pin{}", random.below(3)), roll < 92 ? cut : nullptr);
  }

  // Only a durable checkpoint is ever announced, so only its id can be known to anyone.
  void remember(const CheckpointId& id) {
    const DiskModel::Stamps now = model.expected(model.whole());
    if (announced.contains(id) && contents.contains(id)) REQUIRE(contents[id] == now);
    contents[id] = now;
  }

  void check_pins() {
    for (const auto& [name, checkpoint] : store->pins(kVm)) {
      if (name != kLatestPin) REQUIRE(read(checkpoint) == contents.at(checkpoint->id));
    }
  }

  std::map<CheckpointId, DiskModel::Stamps> contents;
  std::set<CheckpointId> announced;
};

TEST_CASE("the store matches a model through kills and power cuts at any point, also during recovery") {
  for (uint64_t seed = 1; seed <= 60; ++seed) {
    CAPTURE(seed);
    Torture bench(seed, seed % 2 == 0 ? 0 : kMiB);
    for (int life = 0; life < 12; ++life) {
      bench.disk.die_after(bench.random.below(400));
      const Outcome death = attempt([&] {
        while (!bench.disk.is_dead()) bench.act();
      });
      REQUIRE_MESSAGE(bench.disk.is_dead(), death->what());

      bool power_cut = bench.random.percent(70);
      bench.crash(power_cut);
      if (bench.random.percent(30)) {
        bench.disk.die_after(bench.random.below(12));
        attempt([&] { bench.start(); });
        bench.crash(power_cut = true);
      }
      bench.start();
      bench.store->open_head(kVm, {});
      bench.store->sync();
      bench.model.recover(bench.read(), !power_cut);
      bench.remember(bench.store->pinned(kVm, kLatestPin)->id);
      bench.check_pins();
    }
    bench.settle();
    CHECK(bench.read() == bench.model.expected(bench.model.whole()));
    bench.check_pins();
  }
}

TEST_CASE("compaction keeps what is pinned or held, and gives back the rest") {
  Bench bench;
  bench.write(bench.model.whole());
  CheckpointPtr held = bench.store->cut(kVm, {});
  const DiskModel::Stamps first = bench.read();
  for (int round = 0; round < 30; ++round) {
    for (Sector start = 0; start < kSectors; start += 16) bench.write({start, start + 16});
    bench.store->cut(kVm, {});
  }
  bench.settle();
  const uint64_t disk_bytes = bench.model.whole().bytes();
  CHECK(bench.read(held) == first);
  CHECK(bench.log_bytes() < 2 * disk_bytes * 13 / 10);
  held.reset();
  bench.settle();
  CHECK(bench.log_bytes() < disk_bytes * 13 / 10);
  bench.store->drop(kVm);
  bench.settle();
  CHECK(bench.log_bytes() < 9 * kKiB);
}

TEST_CASE("a quiet store puts a scattered disk in order, and clones do not undo each other's for ever") {
  Bench bench;
  const auto reads = [&](VmId vm) {
    std::vector<Placed> placed;
    REQUIRE(place(bench.store->current(vm)->map, bench.store->content(), bench.model.whole(), placed));
    return reads_for(placed);
  };
  for (Sector end = kSectors; end > 0; end -= kBlockSectors) {
    bench.write({end - kBlockSectors, end});
    bench.store->cut(kVm, {});
  }
  CHECK(reads(kVm) == kSectors / kBlockSectors);
  bench.settle();
  CHECK(reads(kVm) == 1);
  CHECK(bench.read() == bench.model.expected(bench.model.whole()));
  CHECK(bench.log_bytes() < bench.model.whole().bytes() * 13 / 10);

  const VmId clone{2};
  bench.store->pin(clone, kLatestPin, bench.store->cut(kVm, {}));
  bench.store->open_head(clone, {});
  for (Sector start = 0; start < kSectors; start += 2 * kBlockSectors)
    bench.store->write(clone, {start, start + kBlockSectors}, Bytes(kBlockBytes, 1));
  bench.store->cut(clone, {});
  bench.settle();
  CHECK(reads(clone) == 1);
  const uint64_t appended = bench.store->log().appended_bytes();
  bench.store->pin(kVm, "another change", bench.store->current(kVm));
  bench.settle();
  CHECK(bench.store->log().appended_bytes() - appended < kBlockBytes);
  CHECK(bench.read() == bench.model.expected(bench.model.whole()));
}

TEST_CASE("a clone shares its blocks, and outlives the VM that it came from") {
  Bench bench;
  bench.write(bench.model.whole());
  const uint64_t before = bench.log_bytes();
  bench.store->pin(VmId{2}, kLatestPin, bench.store->cut(kVm, {}));
  CHECK(bench.log_bytes() - before < kKiB);
  bench.store->drop(kVm);
  bench.settle();
  bench.crash(true);
  bench.start();
  CHECK(bench.read(bench.store->pinned(VmId{2}, kLatestPin)) == bench.model.expected(bench.model.whole()));
}

TEST_CASE("what is not here is absent and never zeroes, and a late fetch fills only what is still missing") {
  Bench bench;
  Checkpoint theirs = *bench.store->close_head(kVm, {});
  theirs.id = {kForeign.writer, 5};
  theirs.map.assign({0, 8}, kForeign);
  const Bytes fetched = bench.model.begin_write({0, 8}, false);
  bench.store->pin(kVm, kLatestPin, std::make_shared<const Checkpoint>(theirs));
  bench.store->open_head(kVm, {});

  bench.write({3, 4});
  CHECK(bench.status_of({3, 4}) == ReadResult::done);
  CHECK(bench.status_of({0, 8}) == ReadResult::absent);
  CHECK(bench.store->absent({kVm, nullptr}, kEverywhere) == std::vector<Piece>{{kForeign, {0, 3}}, {kForeign, {4, 8}}});
  bench.store->fill({{kForeign, {0, 8}}}, fetched);
  CHECK(bench.read() == bench.model.expected(bench.model.whole()));
}

TEST_CASE("rot in the last flushed write is an error, and never the end of the log") {
  Bench bench;
  bench.write({8, 16});
  bench.write({0, 16});
  bench.store->sync();

  SUBCASE("in its data, only that block fails, and it is not passed on") {
    bench.rot(100);
    bench.restart(false);
    CHECK(bench.status_of({0, 8}) == ReadResult::done);
    CHECK(bench.status_of({8, 9}) == ReadResult::absent);
    const Version version = bench.store->extents({kVm, nullptr}, {0, 16}, 1).at(0).value;
    Bytes data;
    CHECK(bench.store->read_pieces({{version, {0, 16}}}, data) == std::vector<Piece>{{version, {0, 8}}});
    CHECK(data.size() == kBlockBytes);
    bench.settle();
    CHECK(bench.status_of({8, 9}) == ReadResult::absent);
  }
  SUBCASE("in its header, the bit is put right") {
    bench.rot(framed_bytes({0, 16}) + 20);
    bench.restart(false);
    CHECK(bench.read() == bench.model.expected(bench.model.whole()));
  }
  SUBCASE("with more of its header gone, the store does not open") {
    bench.rot(framed_bytes({0, 16}) + 20);
    bench.rot(framed_bytes({0, 16}) + 21);
    bench.crash(false);
    CHECK_THROWS_WITH_AS(bench.start(), doctest::Contains("vmctl repair"), Error);
  }
}

TEST_CASE("after a failed sync the store takes nothing more") {
  Bench bench;
  bench.write({0, 8});
  bench.disk.fail_next_sync = true;
  CHECK_THROWS_AS(bench.store->sync(), Error);
  CHECK_THROWS_AS(bench.store->sync(), Error);
  CHECK_THROWS_WITH_AS(bench.store->zero(kVm, {0, 8}), doctest::Contains("takes no more writes"), Error);
}

TEST_CASE("a write that meets a full disk changes nothing, and the next one works") {
  Bench bench;
  bench.write({0, 8});
  bench.disk.capacity_bytes = bench.disk.used_bytes() + 5000;
  const Outcome error = attempt([&] { bench.store->write(kVm, {0, 16}, Bytes(16 * kSectorBytes, 1)); });
  CHECK(error.value().system_error() == ENOSPC);
  bench.write({8, 9});
  bench.disk.capacity_bytes.reset();
  bench.restart(false);
  CHECK(bench.read() == bench.model.expected(bench.model.whole()));
}

TEST_CASE("a volume that takes another's slot shows nothing of it") {
  Bench bench;
  const Layout plain = bench.store->current(kVm)->layout();
  bench.store->put_volume(kVm, "first", VolumeKind::firmware, Bytes(5000, 1));
  bench.store->change_layout(kVm, [&](Layout& layout) { layout = plain; });
  Layout next = plain;
  const SectorRange range = next.put("second", VolumeKind::disk, 8192).range();
  bench.store->change_layout(kVm, [&](Layout& layout) { layout = next; });
  bench.restart(false);
  Bytes data(range.bytes(), 9);
  bench.store->read({kVm, nullptr}, range, data, Blocking::wait);
  CHECK(data == Bytes(range.bytes(), 0));
}

TEST_CASE("a store of a newer format is refused and left alone") {
  Bench bench;
  bench.crash(false);
  std::ignore = Database(bench.disk, "/store/index.db", {4, ""});
  const MemoryFileSystem::Backup before = bench.disk.back_up();
  CHECK_THROWS_WITH_AS(bench.start(), doctest::Contains("Upgrade vmroam"), Error);
  CHECK((bench.disk.back_up() == before));
}

TEST_CASE("the log is enough to make the index from, whatever compaction has removed") {
  for (uint64_t seed = 1; seed <= 20; ++seed) {
    CAPTURE(seed);
    Torture bench(seed);
    for (int life = 0; life < 6; ++life) {
      for (uint64_t steps = bench.random.below(300); steps > 0; --steps) bench.act();
      bench.crash(false);
      Database::remove(bench.disk, "/store/index.db");
      bench.start();
      bench.store->open_head(kVm, {});
      REQUIRE(bench.read() == bench.model.expected(bench.model.whole()));
      bench.remember(bench.store->pinned(kVm, kLatestPin)->id);
      bench.check_pins();
    }
  }
}

TEST_CASE("what is set aside stays absent after a restart, keeps its place, and comes back if it can be read again") {
  Bench bench;
  bench.write(bench.model.whole());
  bench.store->close_head(kVm, {});
  bench.settle();
  const CheckpointPtr written = bench.store->current(kVm);
  const std::string path =
      segment_path("/store", bench.store->content().first_in(kEverywhere, written->id)->value.frames.segment);
  bench.crash(false);
  bench.disk.rename(path, "/away");
  bench.start();
  CHECK(!bench.store->damaged().empty());
  CHECK(bench.store->absent({kVm, written}, kEverywhere) == pieces_in(bench.store->damaged()));
  bench.settle();
  bench.crash(true);
  bench.disk.rename("/away", path);
  bench.start();
  CHECK(bench.store->damaged().empty());
  CHECK(bench.read(written) == bench.model.expected(bench.model.whole()));
}

TEST_CASE("a damaged block, which cannot move, does not keep the compactor busy") {
  Bench bench;
  bench.write(bench.model.whole());
  const Version written = bench.store->cut(kVm, {})->id;
  const LogPosition place = bench.store->content().first_in({0, 8}, written)->value.frames;
  for (int round = 0; round < 8; ++round) bench.write({8, kSectors});
  bench.store->close_head(kVm, {});
  bench.store->sync();
  bench.disk.flip_bit(segment_path("/store", place.segment), place.offset + 100);
  bench.settle();
  CHECK(bench.store->damaged().bytes() == kBlockBytes);
}

TEST_CASE("a copy of a store that was being written shares no version with what the original wrote later") {
  Bench bench;
  bench.write({0, 8});
  const MemoryFileSystem::Backup backup = bench.disk.back_up();
  bench.write({0, 8});
  const CheckpointPtr original = bench.store->close_head(kVm, {});
  bench.store->open_head(kVm, {});
  const Writer next = bench.store->current(kVm)->id.writer;
  bench.crash(false);
  bench.disk.restore(backup);
  bench.start();
  const CheckpointPtr copy = bench.store->current(kVm);
  CHECK(!copy->descends_from(original->id));
  CHECK(copy->id.writer.epoch > next.epoch + 1);
  CHECK(!bench.store->absent({kVm, original}, kEverywhere).empty());
}

TEST_CASE("saved memory is packed where it is written, fetched or moved, and any part of it reads back") {
  Bench bench;
  const Bytes data = thin_blocks(bench.random, 200);
  const SectorRange range = add_memory(*bench.store, data);
  const CheckpointPtr saved = bench.store->cut(kVm, {});
  const auto check_parts = [&](Bench& at) {
    CHECK(at.log_bytes() < data.size() / 4);
    for (int round = 0; round < 40; ++round) {
      const Sector start = range.start + at.random.below(range.sectors());
      const SectorRange part{start, at.random.between(start + 1, range.end)};
      Bytes read(part.bytes());
      REQUIRE(at.store->read({kVm, saved}, part, read, Blocking::wait) == ReadResult::done);
      REQUIRE(std::ranges::equal(read, slice(ByteView(data), range, part)));
    }
  };
  check_parts(bench);
  bench.store->sync();
  bench.restart(true);
  check_parts(bench);

  Bench other(2);
  other.store->pin(kVm, "fetched", saved);
  other.store->fill({{saved->id, range}}, data);
  check_parts(other);
  const SectorRange most{range.start + 8, range.start + kMaxPackedSectors};
  const LogPosition before = other.store->content().first_in(range, saved->id)->value.frames;
  other.store->evict({{saved->id, most}});
  other.store->fill({{saved->id, most}}, slice(ByteView(data), range, most));
  other.settle();
  other.restart(false);
  CHECK(other.store->content().first_in(range, saved->id)->value.frames != before);
  check_parts(other);
}

TEST_CASE("compaction keeps saved memory packed, whatever keeps it alive") {
  Bench bench;
  const Bytes data = thin_blocks(bench.random, 64, 64);
  const SectorRange range = add_memory(*bench.store, data);
  CheckpointPtr saved;
  SUBCASE("the head") {}
  SUBCASE("a checkpoint that is not pinned") {
    saved = bench.store->cut(kVm, {});
    bench.store->change_layout(kVm, [](Layout& layout) { layout.volumes.pop_back(); });
  }
  const CheckpointId version = (saved ? saved : bench.store->current(kVm))->map.first_in(range)->value;
  const auto place = [&] { return bench.store->content().first_in(range, version)->value.frames; };
  const LogPosition before = place();
  for (int round = 0; round < 200; ++round) bench.write({0, 8});
  bench.settle();
  REQUIRE(place() != before);
  CHECK(bench.log_bytes() < data.size() / 2);
}

TEST_CASE("a packed record that has rotted is set aside, and never read") {
  Bench bench;
  const SectorRange range = add_memory(*bench.store, thin_blocks(bench.random, 128));
  REQUIRE(bench.status_of(range) == ReadResult::done);
  bench.rot(100);
  CHECK(bench.status_of({range.end - 8, range.end}) == ReadResult::absent);
  CHECK(bench.status_of({range.start, range.start + kMaxPackedSectors}) == ReadResult::done);
}

}  // namespace
}  // namespace vmroam::testing
