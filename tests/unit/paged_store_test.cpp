// Stores whose maps are many pages, few of which are in memory.
#include "agent/replication/missing_blocks.hpp"
#include "common/model/map_difference.hpp"
#include "directory-server/map_file.hpp"
#include "tests/unit/store_bench.hpp"

namespace vmroam::testing {
namespace {

// Each even sector of its disk is an extent of its own, and starts with a number.
struct Paged : Bench {
  static constexpr Sector kExtents = 1500;
  using Numbers = std::vector<uint8_t>;

  Paged(uint64_t seed = 1) : Bench(seed, 2 * kKiB) {
    store->change_layout(kVm, [](Layout& layout) { layout.put("vda", VolumeKind::disk, 2 * kExtents * kSectorBytes); });
    for (Sector index = 0; index < kExtents; ++index) put(index, 1);
    snapshot("first");
    settle();
  }

  void put(Sector index, uint8_t number) {
    store->write(kVm, {2 * index, 2 * index + 1}, Bytes(kSectorBytes, number));
    numbers[index] = number;
  }

  void scatter(uint8_t number) {
    for (int count = 0; count < 40; ++count) put(random.below(kExtents), number);
  }

  void snapshot(const std::string& name) {
    store->pin(kVm, name, store->cut(kVm, {}));
    store->sync();
    snapshots[name] = numbers;
  }

  Numbers numbers_in(const CheckpointPtr& checkpoint) {
    Bytes data(2 * kExtents * kSectorBytes);
    REQUIRE(store->read({kVm, checkpoint}, {0, 2 * kExtents}, data, Blocking::wait) == ReadResult::done);
    Numbers found(kExtents);
    for (Sector index = 0; index < kExtents; ++index) found[index] = data[2 * index * kSectorBytes];
    return found;
  }

  void check_snapshots() {
    for (const auto& [name, expected] : snapshots) REQUIRE(numbers_in(store->pinned(kVm, name)) == expected);
  }

  // Returns the bytes of data that the head and the pins use.
  uint64_t used_bytes() {
    PieceSet used;
    std::vector<CheckpointPtr> all = store->checkpoints(kVm);
    all.push_back(store->current(kVm));
    for (const CheckpointPtr& each : all)
      each->map.visit_all([&](const Extent& extent) { used.assign(extent.range, {}, extent.value); });
    return used.bytes();
  }

  uint64_t index_pages() {
    crash(false);
    Database index(disk, "/store/index.db", {3, ""});
    Query count = index.query("SELECT count(*) FROM pages");
    return count.next() ? count.number(0) : 0;
  }

  // Damages a leaf that only the first snapshot has, and that a start does not read.
  void damage_a_cold_page() {
    for (Sector index = 0; index < kExtents; ++index) put(index, 2);
    snapshot("second");
    compactor->save_index();
    std::string leaf;
    store->pinned(kVm, "first")->map.tree().visit_newer(0, {}, [&](const PackedRows& rows, size_t) {
      return leaf = text_of(rows.bytes()), true;
    });
    crash(false);
    Database(disk, "/store/index.db", {3, ""}).execute("UPDATE pages SET checksum = 1 WHERE rows = ?", leaf);
  }

  Numbers numbers = Numbers(kExtents);
  std::map<std::string, Numbers> snapshots;
};

TEST_CASE("snapshots on disk last through power cuts, and exactly what nothing uses is given back") {
  for (uint64_t seed = 1; seed <= 3; ++seed) {
    CAPTURE(seed);
    Paged bench(seed);
    for (uint8_t life = 2; life < 10; ++life) {
      bench.scatter(life);
      bench.snapshot(fmt::format("kept{}", bench.random.below(3)));
      const CheckpointPtr held = bench.store->cut(kVm, {});
      bench.disk.die_after(bench.random.below(600));
      attempt([&] {
        while (true) {
          bench.scatter(100);
          bench.store->cut(kVm, {});
          bench.random.percent(50) ? bench.compactor->save_index() : bench.compactor->step(true);
        }
      });
      REQUIRE(bench.disk.is_dead());
      bench.restart(true);
      bench.numbers = bench.numbers_in(nullptr);
      bench.check_snapshots();
      bench.settle();
      REQUIRE(bench.store->content().bytes() == bench.used_bytes());
    }
  }
}

TEST_CASE_FIXTURE(Paged, "a checkpoint that is held after its pin has gone keeps its pages, and then they go") {
  CheckpointPtr held = store->pinned(kVm, "first");
  store->pin(kVm, "first", nullptr);
  const auto churn = [&] {
    for (uint8_t round = 2; round < 20; ++round) {
      scatter(round);
      store->cut(kVm, {});
      compactor->save_index();
    }
  };
  churn();
  CHECK(numbers_in(held) == snapshots["first"]);
  held.reset();
  churn();
  // A leaf has at least 24 entries, there are two maps, and half of the pages may be waiting to go.
  CHECK(index_pages() < 4 * kExtents / 24);
}

TEST_CASE_FIXTURE(Paged, "a damaged page that is found late stops the store, whose next start makes the index again") {
  damage_a_cold_page();
  int restarts = 0;
  StoreOptions options{MachineId{1}, 5, {}, 16 * kKiB};
  options.map_cache_bytes = 0;
  options.restart = [&] { ++restarts; };
  store.emplace(disk, "/store", options);
  CHECK(store->findings().empty());
  SUBCASE("by a read") { CHECK_THROWS_AS(status_of({0, 2 * kExtents}, store->pinned(kVm, "first")), Error); }
  SUBCASE("by a check") { CHECK_THROWS_AS(Compactor(*store).indexer().check(), Error); }
  CHECK(restarts == 1);
  restart(false);
  CHECK(store->findings() == Findings{"/store/index.db was damaged or missing, and has been made from the log."});
  check_snapshots();
  restart(true);
  CHECK(store->findings().empty());
  check_snapshots();
}

TEST_CASE_FIXTURE(Paged, "damage to the index beside its pages is mended from those, with no restart") {
  compactor->save_index();
  for (const char* path : {"/store/index.db", "/store/index.db-wal"}) {
    const Bytes file = disk.back_up().at(path);
    const std::string_view bytes = text_of(file);
    for (size_t at = bytes.find("first"); at != std::string::npos; at = bytes.find("first", at + 1))
      disk.flip_bit(path, at);
  }
  CHECK(compactor->indexer().check() == Findings{"/store/index.db was damaged, and has been made again."});
  check_snapshots();
  restart(true);
  CHECK(store->findings().empty());
  check_snapshots();
}

TEST_CASE("a small flush now and then writes only the log, and no zeroes ahead of it") {
  Bench bench;
  bench.crash(false);
  Store store(bench.disk, "/large", {MachineId{1}, 1, {}});
  Compactor compactor(store);
  Layout layout;
  layout.put("vda", VolumeKind::disk, kMiB);
  store.open_head(kVm, {}, layout);
  compactor.save_index();
  const Bytes index = bench.disk.back_up().at("/large/index.db-wal");
  for (Sector start = 0; start < 160; start += kBlockSectors) {
    store.write(kVm, {start, start + kBlockSectors}, Bytes(kBlockBytes, 1));
    store.sync();
    store.cut(kVm, {});
    store.sync();
    const LogPosition end = store.log().end();
    CHECK(bench.disk.back_up().at(segment_path("/large", end.segment)).size() <= end.offset + 2 * kBlockBytes);
    while (compactor.is_due(true)) compactor.step(true);
  }
  CHECK((bench.disk.back_up().at("/large/index.db-wal") == index));
}

Checkpoint with_stripes(Sector extents) {
  Checkpoint checkpoint{kForeign, {}, std::make_shared<Manifest>(), {}};
  for (Sector at = 0; at < 2 * extents; at += 2) checkpoint.map.assign({at, at + 1}, kForeign);
  return checkpoint;
}

TEST_CASE_FIXTURE(Bench, "of a map that is mostly elsewhere, neither zeroes nor what is here count as missing") {
  write({0, 8});
  const CheckpointPtr own = store->cut(kVm, {});
  Checkpoint mixed = with_stripes(100);
  mixed.map.assign({2, 6}, own->id);
  mixed.map.assign({20, 40}, zeroes_at(1));
  MissingBlocks blocks;
  blocks.move_to(*store, std::make_shared<const Checkpoint>(mixed));
  CHECK(blocks.missing().bytes() == (100 - 2 - 10) * kSectorBytes);
  CHECK(!blocks.missing().first_in({2, 6}));
}

TEST_CASE("a map that takes several records is pinned whole or not at all") {
  const auto large = std::make_shared<const Checkpoint>(with_stripes(20'000));
  std::set<size_t> sizes;
  for (uint64_t changes = 0; changes < 12; ++changes) {
    Bench bench;
    bench.disk.die_after(changes);
    attempt([&] { bench.store->pin(VmId{2}, kLatestPin, large); });
    bench.restart(false);
    const CheckpointPtr pinned = bench.store->pinned(VmId{2}, kLatestPin);
    sizes.insert(pinned ? pinned->map.size() : 0);
  }
  CHECK(sizes == std::set<size_t>{0, 20'000});
}

TEST_CASE("the directory's file grows by what has changed, stays bounded, and gives back the last map") {
  MemoryFileSystem disk(1);
  Random random(1);
  std::optional<MapFile> file(std::in_place, disk, "/maps.db");
  file->load();
  Checkpoint checkpoint = with_stripes(5000);
  const auto save = [&] {
    file->save({{kVm, std::make_shared<const Checkpoint>(checkpoint)}});
    file.emplace(disk, "/maps.db");
    REQUIRE(difference_from(file->load().at(kVm)->map, checkpoint.map, 0).empty());
    return disk.used_bytes();
  };
  const auto scatter = [&](int count) {
    for (++checkpoint.id.sequence; count > 0; --count) {
      const Sector at = 2 * random.below(5000);
      checkpoint.map.assign({at, at + 1}, checkpoint.id);
    }
  };
  const uint64_t whole = save();
  scatter(200);
  CHECK(save() <= whole + 3 * kBlockBytes);
  for (int round = 0; round < 15; ++round) {
    scatter(3000);
    CHECK(save() < 4 * whole);
  }
}

}  // namespace
}  // namespace vmroam::testing
