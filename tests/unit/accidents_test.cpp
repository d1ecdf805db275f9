// Machines whose files are damaged, restored or copied.
#include <doctest/doctest.h>

#include "agent/status/block_locations.hpp"
#include "agent/status/power_off.hpp"
#include "tests/unit/staged_fleet.hpp"

namespace vmroam::testing {
namespace {

bool is_said_to_be_safe(Machine& machine) {
  BlockLocations vm = machine->locator.locate(*machine->catalog.vm(kDesk));
  vm.find_label_data(machine->store);
  return dangers_of_power_off(vm, false, Activity::stopped).empty();
}

struct Repairs : Pair {
  // Flips a bit in each place where `text` stands in a file whose name begins with `prefix`.
  void damage(const std::string& prefix, std::string_view text) {
    for (const auto& [path, bytes] : home().disk.back_up()) {
      for (size_t at = 0; path.starts_with(prefix) && (at = text_of(bytes).find(text, at)) != std::string_view::npos;)
        home().disk.flip_bit(path, at++);
    }
  }

  void damage_both_copies_of_the_records() {
    home().crash(false);
    RecordDatabase(home().disk, "/data/agent.db", agent_schema()).check();
    damage("/data/agent.db", directory->address());
  }

  void make_a_hole_in_the_log() {
    const std::shared_ptr<VmDisk> disk = home()->runs.begin(kDesk, RunKind::attached).disks.at(0);
    for (const char stamp : {'a', 'b', 'c'}) {
      disk->write({0, 8}, Bytes(kBlockBytes, static_cast<uint8_t>(stamp)));
      disk->flush();
    }
    home()->runs.end(kDesk);
    home()->store.sync();
    home().crash(false);
    for (const auto& [path, bytes] : home().disk.back_up()) {
      if (const size_t at = text_of(bytes).find(std::string(512, 'b')); at != std::string_view::npos)
        home().disk.open(path, FileSystem::IfMissing::fail)->write(at - 72, Bytes(512, 0));
    }
  }
};

TEST_CASE_FIXTURE(Repairs, "wherever a repair is cut short, the VM goes on only with a takeover") {
  SUBCASE("records") { damage_both_copies_of_the_records(); }
  SUBCASE("log") { make_a_hole_in_the_log(); }
  const MemoryFileSystem::Backup files = home().disk.back_up();
  REQUIRE_THROWS_WITH_AS(start(home()), doctest::Contains("vmctl repair"), Error);
  for (uint64_t changes = 0, was_cut = 1; was_cut != 0; ++changes) {
    home().disk.restore(files);
    home().disk.die_after(changes);
    attempt([&] { repair(home()); });
    was_cut = home().disk.is_dead() ? 1 : 0;
    home().crash(changes % 2 == 1);
    if (attempt([&] { start(home()); })) {
      repair(home());
      start(home());
    }
    REQUIRE_MESSAGE(home()->catalog.vm(kDesk)->term.store_lost, fmt::format("after {} changes", changes));
    home().crash(false);
  }
}

TEST_CASE_FIXTURE(Repairs, "what an import had begun to store is no VM after a repair") {
  const VmId half{8};
  Layout layout;
  layout.put("vda", VolumeKind::disk, kMiB);
  home()->store.open_head(half, {}, layout);
  home()->store.write(half, {0, 8}, Bytes(kBlockBytes, 2));
  home()->store.sync();
  home().crash(false);
  repair(home());
  start(home());
  CHECK(home()->catalog.vms().size() == 1);
}

TEST_CASE("a record that calls a place durable which the log cannot have reached is no record") {
  const RecordCodec codec(1);
  const LogPosition position{2, 4096};
  const auto is_taken = [&](LogPosition synced) {
    RecordHeader header;
    header.synced = synced;
    Bytes bytes(RecordCodec::size_for(header, {}));
    codec.encode(header, {}, position, bytes);
    return codec.decode_header(bytes, position).has_value();
  };
  for (const LogPosition synced : {LogPosition{}, {1, 8192}, position}) CHECK(is_taken(synced));
  for (const LogPosition synced : {LogPosition{0, 1}, {2, 4097}, {3, 0}}) CHECK(!is_taken(synced));
}

TEST_CASE("a log that has lost only its image gets another, so that the index can still be made from it") {
  Fleet fleet(1);
  fleet.found(2);
  Machine& machine = fleet.machines.back();
  for (const std::string_view lost : {".log", "index.db"}) {
    fleet.world.run(5s, [] { return false; });
    machine.crash(false);
    for (const std::string& name : machine.disk.list("/data/store")) {
      if (name.find(lost) != std::string::npos) machine.disk.remove("/data/store/" + name);
    }
    REQUIRE_NOTHROW(fleet.start(machine));
  }
}

TEST_CASE_FIXTURE(Pair, "a machine that was restored is not taken to have what it wrote after its backup") {
  const MemoryFileSystem::Backup backup = home().disk.back_up();
  write({0, 8});
  home().crash(false);
  home().disk.restore(backup);
  tap([](const wire::Message& message) { return !message.has_map_request(); });
  start(home());
  pass(3s);
  const BlockLocations vm = work()->locator.locate(*work()->catalog.vm(kDesk));
  CHECK(!vm.is_current_on(home().id()));
  CHECK(vm.bytes_only_on(work().id()) == kBlockBytes);
}

TEST_CASE_FIXTURE(Pair, "nor once it has taken the VM over and written more than that") {
  const MemoryFileSystem::Backup backup = home().disk.back_up();
  write({0, 8});
  home().crash(false);
  home().disk.restore(backup);
  isolate(home());
  start(home());
  pass(3s);
  home()->takeover.force(kDesk, [](const Outcome&) {});
  pass(5s);
  for (int count = 0; count < 3; ++count) write({8, 16});
  const Checkpoint& ours = *work()->store.current(kDesk);
  const Report* theirs = home()->catalog.report(kDesk, home().id());
  const Holders holders(ours, {theirs}, Holders::OwnWork::reported);
  REQUIRE(!theirs->latest.term.same_chain(ours.manifest->term));
  CHECK(holders.bytes_not_held({home().id()}, ours.map) >= kBlockBytes);
}

TEST_CASE_FIXTURE(Pair, "a copy that joins again keeps its work, though the others no longer remember that far back") {
  const MemoryFileSystem::Backup backup = home().disk.back_up();
  const auto run_on = [&](const MemoryFileSystem::Backup& files) {
    home().crash(false);
    home().disk.restore(files);
    start(home());
    pass(2s);
  };
  isolate(home());
  const Piece unsent = write({0, 8});
  const MemoryFileSystem::Backup copy = home().disk.back_up();
  run_on(backup);
  for (int starts = 0; !home()->store.current(kDesk)->may_descend_from(unsent.version); ++starts) {
    REQUIRE(starts < 1000);
    run_on(home().disk.back_up());
    write({8, 16});
  }
  network.blocked.clear();
  join_again(next_identity(), copy);
  pass(30s);
  const auto labels = home()->catalog.vm(kDesk)->live_labels();
  REQUIRE(labels.size() == 1);
  CHECK(labels.front().second.mark.id == unsent.version);
}

TEST_CASE_FIXTURE(Pair, "a machine that is twice restored to before a takeover, and used, gets two branches") {
  const MemoryFileSystem::Backup backup = home().disk.back_up();
  write({0, 8});
  isolate(home());
  work()->takeover.force(kDesk, [](const Outcome&) {});
  pass(10s);
  write(work(), {8, 16});
  // A branch's map comes only after the main history's.
  tap([&](const wire::Message& message) {
    return message.map_request().purpose() != wire::MapRequest::LABEL ||
           home()->replication.at(kDesk).replica.is_current();
  });
  Piece last;
  for (const int checkpoints : {3, 1}) {
    isolate(home());
    home().crash(false);
    home().disk.restore(backup);
    start(home());
    pass(2s);
    for (int count = 0; count < checkpoints; ++count) last = write({16, 24});
    network.blocked.clear();
    pass(30s);
  }
  const auto labels = work()->catalog.vm(kDesk)->live_labels();
  REQUIRE(labels.size() == 2);
  CHECK(labels.back().second.mark.id == last.version);
  CHECK(labels.back().second.holders.size() == 2);
}

// Work has taken over from two histories of one term chain. Third, which is off, has the newer, and home the other.
struct TwoHistories : Trio {
  explicit TwoHistories(int restarts = 0) {
    for (; restarts > 0; --restarts) {
      home().crash(false);
      start(home());
      pass(2s);
      write({24, 32});
    }
    const MemoryFileSystem::Backup backup = home().disk.back_up();
    third().crash(false);
    write({24, 32});
    isolate(work());
    for (int count = 0; count < 3; ++count) write({0, 8});
    start(third());
    pass(10s);
    third().crash(false);
    isolate(home());
    home().crash(false);
    home().disk.restore(backup);
    start(home());
    pass(2s);
    second = write({8, 16});
    work()->takeover.force(kDesk, [](const Outcome&) {});
    pass(10s);
    write(work(), {16, 24});
  }

  // Work makes the branch of the first, and then home makes that of the second.
  void meet(const std::function<void()>& before_home_returns) {
    home().crash(false);
    network.blocked.clear();
    start(third());
    pass(1min);
    before_home_returns();
    start(home());
    pass(1min);
  }

  std::optional<LabelId> branch_of_second() {
    for (const auto& [id, label] : work()->catalog.vm(kDesk)->live_labels()) {
      if (label.mark.id == second.version && label.holders.size() == 3) return id;
    }
    return std::nullopt;
  }

  Piece second;
};

TEST_CASE("a second history stays when it comes under the id of a third, whose branch was deleted") {
  // Labels are visited in the order of their ids, which follow from the writers.
  std::set<bool> orders;
  for (int restarts = 0; orders.size() < 2; ++restarts) {
    REQUIRE(restarts < 20);
    std::optional<LabelId> shared;
    {
      TwoHistories rehearsal(restarts);
      rehearsal.meet([] {});
      shared = rehearsal.branch_of_second();
    }
    TwoHistories fleet(restarts);
    fleet.meet([&] {
      fleet.work()->catalog.update(kDesk, [&](VmRecord& record) {
        orders.insert(record.labels.begin()->first < shared.value());
        Mark third = record.labels.begin()->second.mark;
        third.id = {{third.id.writer.machine, 9}, 999};
        record.labels[shared.value()] = {true, "third", third, true, {}, true};
      });
    });
    CHECK(fleet.branch_of_second().has_value());
  }
}

TEST_CASE_FIXTURE(TwoHistories, "a term chain's second history stays when the branch of its first is deleted") {
  // Home makes its branch, and goes off before anybody has the map of that.
  tap([](const wire::Message& message) { return !message.has_map_page(); });
  network.blocked.erase({home().address(), work().address()});
  network.blocked.erase({work().address(), home().address()});
  REQUIRE(world.run(1min, [&] { return !work()->catalog.vm(kDesk)->live_labels().empty(); }));
  pass(10s);
  home().crash(false);
  network.tap = nullptr;
  network.blocked.clear();
  start(third());
  pass(1min);
  work()->catalog.update(kDesk, [](VmRecord& record) { record.labels.begin()->second.deleted = true; });
  REQUIRE(work()->catalog.vm(kDesk)->live_labels().empty());

  start(home());
  pass(1min);
  const auto labels = work()->catalog.vm(kDesk)->live_labels();
  REQUIRE(labels.size() == 1);
  CHECK(labels.front().second.mark.id == second.version);
  CHECK(labels.front().second.holders.size() == 3);
}

TEST_CASE_FIXTURE(TwoHistories, "the second history is not called safe while the branch of the first is on its way") {
  bool has_map = false;
  SUBCASE("with no map of the first") {}
  SUBCASE("with its map, and not its blocks") { has_map = true; }
  home().crash(false);
  network.blocked.clear();
  network.tap = [&](const std::string& from, Bytes& header) {
    const auto message = parse<wire::Message>(text_of(header), "a message");
    return from != work().address() || (!message.has_fetch() && (has_map || !message.has_map_request()));
  };
  start(third());
  pass(1min);
  third().crash(false);
  network.tap = nullptr;
  REQUIRE(work()->catalog.vm(kDesk)->live_labels().size() == 1);

  start(home());
  pass(1min);
  CHECK(work()->store.absent({second}).empty() == has_map);
  CHECK(is_said_to_be_safe(home()) == has_map);
}

TEST_CASE_FIXTURE(Trio, "a branch that has grown under the same writer puts its earlier state in no doubt") {
  isolate(work());
  std::shared_ptr<VmDisk> disk = home()->runs.begin(kDesk, RunKind::attached).disks.at(0);
  disk->write({0, 8}, Bytes(kBlockBytes, 2));
  pass(10s);
  third().crash(false);
  disk->write({8, 16}, Bytes(kBlockBytes, 3));
  disk.reset();
  home()->runs.end(kDesk);
  pass(2s);
  const CheckpointId later = home()->store.pinned(kDesk, kLatestPin)->id;
  home().crash(false);
  work()->takeover.force(kDesk, [](const Outcome&) {});
  pass(10s);
  write(work(), {16, 24});
  network.blocked.clear();
  start(third());
  pass(1min);
  REQUIRE(work()->catalog.vm(kDesk)->live_labels().at(0).second.holders.size() == 2);
  tap([](const wire::Message& message) { return !message.has_map_page(); });
  start(home());
  pass(10s);
  home().crash(false);
  REQUIRE(work()->catalog.vm(kDesk)->live_labels().at(0).second.mark.id == later);
  REQUIRE(work()->replication.at(kDesk).labels.find(later) == nullptr);
  CHECK(is_said_to_be_safe(work()));
}

TEST_CASE_FIXTURE(Trio, "three histories that part within one run of a guest are all kept") {
  const auto write_and_cut = [&](VmDisk& disk, SectorRange range) {
    disk.write(range, world.random.bytes(range.bytes()));
    disk.flush();
    pass(1min);
    home()->store.sync();
    return home().disk.back_up();
  };
  const auto go_on_from = [&](const MemoryFileSystem::Backup& backup, int writes) {
    isolate(home());
    home().crash(false);
    home().disk.restore(backup);
    start(home());
    home()->runs.end(kDesk);
    pass(2s);
    for (int count = 1; count < writes; ++count) write({24, 32});
    return write({24, 32}).version;
  };
  work().crash(false);
  std::shared_ptr<VmDisk> disk = home()->runs.begin(kDesk, RunKind::attached).disks.at(0);
  const MemoryFileSystem::Backup early = write_and_cut(*disk, {0, 8});
  const MemoryFileSystem::Backup late = write_and_cut(*disk, {8, 16});
  write_and_cut(*disk, {16, 24});
  disk.reset();
  const CheckpointId first = third()->store.pinned(kDesk, kCompletePin)->id;
  third().crash(false);

  const CheckpointId second = go_on_from(late, 5);
  network.blocked.clear();
  start(work());
  pass(1min);
  work().crash(false);
  go_on_from(early, 12);

  network.blocked.clear();
  start(third());
  tap([](const wire::Message& message) { return !message.has_blocks(); });
  isolate(third());
  start(work());
  pass(1min);
  network.blocked.clear();
  network.tap = nullptr;
  pass(2min);
  std::set<CheckpointId> kept;
  for (const auto& [id, label] : home()->catalog.vm(kDesk)->live_labels()) kept.insert(label.mark.id);
  CHECK(kept == std::set{first, second});
}

TEST_CASE_FIXTURE(Trio, "the one machine that has a restored writer's later work is known to be the only one") {
  const MemoryFileSystem::Backup backup = home().disk.back_up();
  work().crash(false);
  write({0, 8});
  third().crash(false);
  home().crash(false);
  home().disk.restore(backup);
  tap([](const wire::Message& message) { return !message.has_map_request(); });
  start(home());
  start(work());
  pass(10s);
  const BlockLocations vm = work()->locator.locate(*work()->catalog.vm(kDesk));
  REQUIRE(vm.missing.bytes() == kBlockBytes);
  CHECK(vm.bytes_only_on(third().id()) == kBlockBytes);
}

TEST_CASE_FIXTURE(Trio, "a cache that joins again keeps the work that it had not sent") {
  cache = third().id();
  third().crash(false);
  start(third());
  write({0, kDeskSectors});
  pass(10s);
  third()->handover.acquire(
      kDesk, {}, [] {}, [](const Outcome&) {});
  pass(20s);
  REQUIRE(third()->store.content().bytes() < 64 * kKiB);
  isolate(third());
  SUBCASE("for the first time") {}
  SUBCASE("with the pin that joining again has left before") {
    third()->store.pin(kDesk, kOwnPin, third()->store.pinned(kDesk, kLatestPin));
  }
  const Piece unsent = write(third(), {0, 8});
  third().crash(false);
  pass(10s);
  home()->takeover.force(kDesk, [](const Outcome&) {});
  pass(5s);
  write({8, 16});

  join_again(next_identity(), third().disk.back_up());
  pass(30s);
  const auto labels = home()->catalog.vm(kDesk)->live_labels();
  REQUIRE(labels.size() == 1);
  CHECK(labels.front().second.mark.id == unsent.version);
  CHECK(home()->catalog.holders(kDesk, labels.front().first).contains(home().id()));
}

}  // namespace
}  // namespace vmroam::testing
