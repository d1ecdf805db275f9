// Who keeps a snapshot or a branch, and who may let it go.
#include <doctest/doctest.h>

#include "tests/unit/staged_fleet.hpp"

namespace vmroam::testing {

TEST_CASE_FIXTURE(Pair, "blocks that a snapshot may need are kept until its map is here") {
  work()->links.set(home().id(), {LinkKind::metered, 0, ""});
  write({8, 16});
  const Piece fetched = write({0, 8});
  const auto interest = std::make_shared<char>();
  work()->replication.at(kDesk).misses.demand({kDesk, work()->store.pinned(kDesk, kLatestPin)}, fetched.range, interest,
                                              [](const Outcome&) {});
  pass(2s);
  REQUIRE(work()->store.absent({fetched}).empty());
  bool kept = false;
  SUBCASE("with no snapshot they go") {}
  SUBCASE("with one they stay") {
    add_unknown_snapshot(work(), LabelId{1});
    kept = true;
  }
  write({0, 8});
  write({0, 8});
  pass(1min);
  CHECK(work()->store.absent({fetched}).empty() == kept);
}

TEST_CASE_FIXTURE(Pair, "a snapshot that nobody has holds up no other") {
  work().crash(false);
  add_unknown_snapshot(home(), LabelId{1});
  write({0, 8});
  home()->amendments.snapshot(kDesk, LabelId{2}, "real", [](const Outcome&) {});
  pass(1s);
  write({0, 8});
  start(work());
  pass(10s);
  CHECK(work()->catalog.vm(kDesk)->labels.at(LabelId{2}).holders.contains(work().id()));
}

TEST_CASE_FIXTURE(Pair, "large snapshots take turns, and one whose blocks nobody has keeps no other waiting for ever") {
  home().crash(false);
  const auto add_large = [&](LabelId id, uint64_t sequence, const ExtentMap& map) {
    const auto large = std::make_shared<const Checkpoint>(
        Checkpoint{{{MachineId{9}, 1}, sequence}, {}, std::make_shared<Manifest>(), map});
    work()->catalog.update(kDesk, [&](VmRecord& record) {
      record.labels[id] = {false, fmt::format("large{}", sequence), large->mark(), false, {}};
    });
    work()->store.pin(kDesk, label_pin(id), large);
  };
  const auto stripes = [](const Version& version) {
    ExtentMap map;
    for (Sector at = 0; at < 420'000; at += 2) map.assign({at, at + 1}, version);
    return map;
  };
  const ExtentMap zeroes = stripes(zeroes_at(200));
  add_large(LabelId{1}, 100, stripes({{MachineId{9}, 1}, 100}));
  add_large(LabelId{2}, 200, zeroes);
  const auto holds = [&](LabelId id) { return work()->catalog.holders(kDesk, id).contains(work().id()); };
  pass(1min);
  CHECK(!holds(LabelId{2}));
  // Nobody is listed for it yet, but it may well be whole here, and nowhere else.
  CHECK(!work()->replication.has_all(kDesk, home().id(), {}));
  REQUIRE(world.run(2min, [&] { return holds(LabelId{2}); }));
  CHECK(!holds(LabelId{1}));

  // One that is nearly the same as a whole one does not wait.
  add_large(LabelId{3}, 201, zeroes);
  pass(2s);
  CHECK(holds(LabelId{3}));
}

TEST_CASE_FIXTURE(Pair, "the last copy of a snapshot stays, whoever is a cache and whoever is listed as its holder") {
  const Piece kept = write({0, 8});
  home()->amendments.snapshot(kDesk, LabelId{1}, "old", [](const Outcome&) {});
  pass(2s);
  write({0, 8});
  const auto make_cache = [&](Machine& machine, bool is_cache) {
    machine->config.max_space_bytes = is_cache ? kKiB : 0;
    machine->eviction.follow_config();
  };
  const auto holders = [&] { return home()->catalog.holders(kDesk, LabelId{1}); };
  REQUIRE(holders().size() == 2);

  SUBCASE("two try at once") {
    make_cache(home(), true);
    make_cache(work(), true);
    pass(1min);
  }
  SUBCASE("they swap roles, and the former cache restarts before it has the blocks again") {
    make_cache(work(), true);
    pass(1min);
    REQUIRE(!work()->store.absent({kept}).empty());
    work()->links.set(home().id(), {LinkKind::metered, 0, ""});
    make_cache(work(), false);
    pass(5s);
    CHECK(holders() == std::set{home().id()});
    work().crash(false);
    start(work());
    make_cache(home(), true);
    pass(1min);
    work()->links.set(home().id(), {});
  }
  make_cache(home(), false);
  make_cache(work(), false);
  pass(1min);
  CHECK(holders().size() == 2);
  for (const Machine& machine : machines) CHECK(machine->store.absent({kept}).empty());
}

TEST_CASE_FIXTURE(Pair, "a cache that restarts as a full replica is never listed for a snapshot that it has let go") {
  const LabelId id{1};
  write({0, 8});
  home()->amendments.snapshot(kDesk, id, "old", [](const Outcome&) {});
  pass(2s);
  write({0, 8});
  work()->config.max_space_bytes = kKiB;
  work()->eviction.follow_config();
  REQUIRE(world.run(1min, [&] { return !work()->store.pinned(kDesk, label_pin(id)); }));
  // It has not saved the report that says so.
  work().crash(false);
  start(work());
  const auto is_listed = [&] { return work()->catalog.holders(kDesk, id).contains(work().id()); };
  CHECK(!is_listed());
  SUBCASE("it goes on") {}
  SUBCASE("it loses power as soon as it has its new role") {
    REQUIRE(world.run(1s, [&] { return !work()->catalog.is_cache(work().id()); }));
    work().crash(true);
    start(work());
    CHECK(!is_listed());
  }
  CHECK(world.run(1min, is_listed));
  CHECK(work()->store.pinned(kDesk, label_pin(id)));
}

TEST_CASE_FIXTURE(Pair, "a cache keeps a new snapshot of a checkpoint that a lost holder once confirmed") {
  home()->config.max_space_bytes = kMiB;
  home()->eviction.follow_config();
  write({0, 8});
  home()->amendments.snapshot(kDesk, LabelId{1}, "first", [](const Outcome&) {});
  pass(30s);
  REQUIRE(!home()->store.pinned(kDesk, label_pin(LabelId{1})));
  work().crash(true);
  home()->amendments.snapshot(kDesk, LabelId{2}, "second", [](const Outcome&) {});
  pass(30s);
  CHECK(home()->store.pinned(kDesk, label_pin(LabelId{2})));
}

TEST_CASE_FIXTURE(Pair, "a cache that cannot get rid of a snapshot says why it is over its size") {
  home()->amendments.snapshot(kDesk, LabelId{1}, "first", [](const Outcome&) {});
  pass(2s);
  tap([](wire::Message& message) { return !message.has_confirm_labels(); });
  home()->config.max_space_bytes = kKiB;
  home()->eviction.follow_config();
  pass(30s);
  CHECK(home()->eviction.trouble().find("snapshot or branch") != std::string::npos);
  network.tap = nullptr;
  pass(30s);
  CHECK(home()->eviction.trouble().empty());
}

TEST_CASE("a gateway that cannot get a snapshot is given up, however many other blocks arrive") {
  for (const MachineId stuck : {MachineId{2}, MachineId{3}}) {
    Fleet fleet(1);
    const auto pass = [&](Duration span) { fleet.world.run(span, [] { return false; }); };
    fleet.config.max_lag = 2s;
    fleet.found(3);
    Machine& home = fleet.machines.front();
    fleet.network.sites[home.address()] = 1;
    fleet.create(Bytes(4 * kBlockBytes, 1));
    pass(30s);
    bool home_is_cut_off = true;
    fleet.network.tap = [&](const std::string& from, Bytes& header) {
      if (from == home.address()) return !home_is_cut_off;
      const auto message = parse<wire::Message>(text_of(header), "a message");
      return from != fleet.find(stuck)->address() || message.map_request().purpose() != wire::MapRequest::LABEL;
    };
    const std::shared_ptr<VmDisk> disk = home->runs.begin(kDesk, RunKind::attached).disks.at(0);
    const auto write = [&] { disk->write({0, 8}, fleet.world.random.bytes(kBlockBytes)); };
    write();
    home->amendments.snapshot(kDesk, LabelId{1}, "far", [](const Outcome&) {});
    for (int second = 0; second < 90; ++second) {
      pass(1s);
      write();
      home_is_cut_off = second < 10;
    }
    CHECK(home->catalog.holders(kDesk, LabelId{1}).size() == 2);
  }
}

TEST_CASE_FIXTURE(Pair, "the map of a branch's earlier tip does not replace a later one when it comes late") {
  const LabelId branch{1};
  const auto set_tip = [&](Machine& machine) {
    const CheckpointPtr tip = machine->store.pinned(kDesk, kLatestPin);
    machine->catalog.update(kDesk, [&](VmRecord& record) {
      record.labels[branch] = {true, "tip", tip->mark(), false, {}};
    });
    return tip->id;
  };
  work().crash(false);
  write({0, 8});
  const CheckpointId earlier = set_tip(home());
  write({0, 8});
  start(work());
  CheckpointId later;
  tap([&](wire::Message& message) {
    if (decode(message.map_page().delta().id()) != earlier) return true;
    if (work()->store.pinned(kDesk, kLatestPin)->id.sequence <= earlier.sequence) return false;
    later = set_tip(work());
    return true;
  });
  world.run(10s, [&] {
    if (later) REQUIRE(work()->store.pinned(kDesk, label_pin(branch))->id == later);
    return false;
  });
  CHECK(static_cast<bool>(later));
}

TEST_CASE_FIXTURE(Pair, "a map brings the snapshots that were made before it") {
  directory->crash(false);
  const LabelId id{5};
  tap([](wire::Message& message) {
    if (message.has_records()) message.mutable_records()->clear_vms();
    return true;
  });
  home()->amendments.snapshot(kDesk, id, "before", [](const Outcome&) {});
  pass(1s);
  const Piece written = write({0, 8});
  REQUIRE(work()->store.pinned(kDesk, kLatestPin)->id == written.version);
  CHECK(work()->store.pinned(kDesk, label_pin(id)));
}

}  // namespace vmroam::testing
