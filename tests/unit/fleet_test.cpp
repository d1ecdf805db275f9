// Members, their reports, and the maps and checkpoints that they follow.
#include <doctest/doctest.h>

#include "tests/unit/staged_fleet.hpp"

namespace vmroam::testing {

TEST_CASE_FIXTURE(Trio, "a replica gives up a cache's checkpoint whose blocks nobody gives, for a later one") {
  third().crash(false);
  home()->config.max_space_bytes = kMiB;
  home()->eviction.follow_config();
  pass(2s);
  uint64_t claimed_after = UINT32_MAX;
  tap([&](wire::Message& message) {
    if (!message.has_records()) return true;
    for (wire::Report& report : *message.mutable_records()->mutable_reports()) {
      if (report.machine() != number(home().id())) continue;
      report.clear_complete();
      report.set_own_after(claimed_after);
    }
    return true;
  });
  claimed_after = write({0, 8}).version.sequence;
  REQUIRE(work()->replication.at(kDesk).replica.has_transfer());
  const Piece later = write({0, 8});
  SUBCASE("nobody claims them") {}
  SUBCASE("a machine that has only the later one refuses them") { start(third()); }
  // It also looks while a request is under way.
  for (int look = 0; look < 30'000; ++look, pass(1ms)) work()->replication.at(kDesk).puller.wake();
  CHECK(work()->store.pinned(kDesk, kCompletePin)->id == later.version);
}

TEST_CASE_FIXTURE(Pair, "a machine's CPU features get through, though an older release passed its record on first") {
  Member whole = *home()->catalog.member(home().id());
  whole.stamp += 1;
  whole.host = {true, "", {}, HostCpu{"AMD", {"avx2"}, {"EPYC"}}};
  Member stripped = whole;
  stripped.host = {true, "", {}};
  for (const Member& member : {stripped, whole, stripped}) {
    wire::Records records;
    encode(member, records.add_members());
    work()->catalog.merge(records, home().id());
  }
  CHECK(work()->catalog.member(home().id())->host == whole.host);
}

TEST_CASE_FIXTURE(Pair, "a report from before a crash that turns up late is outdone") {
  Report forgotten = *home()->catalog.report(kDesk, home().id());
  const Mark latest = std::exchange(forgotten.latest, {});
  forgotten.stamp += 1'000'000;
  wire::Records records;
  encode(forgotten, records.add_reports());
  work()->catalog.merge(records, home().id());
  pass(1min);
  CHECK(work()->catalog.report(kDesk, home().id())->latest == latest);
}

TEST_CASE_FIXTURE(Pair, "a report whose stamp was used before a crash is published again under a higher one") {
  Report forgotten = *home()->catalog.report(kDesk, home().id());
  const Mark latest = std::exchange(forgotten.latest, {});
  wire::Records records;
  encode(forgotten, records.add_reports());
  home()->catalog.merge(records, work().id());
  pass(1s);
  CHECK(work()->catalog.report(kDesk, home().id())->stamp > forgotten.stamp);
  CHECK(work()->catalog.report(kDesk, home().id())->latest == latest);
}

TEST_CASE_FIXTURE(Pair, "a VM that was deleted a moment ago does not begin to run") {
  home()->catalog.update(kDesk, [](VmRecord& record) { record.deleted = true; });
  CHECK_THROWS_WITH(home()->runs.begin(kDesk, RunKind::attached), "the VM has been deleted.");
}

TEST_CASE_FIXTURE(Pair, "a clone's map crosses as its difference from the original's") {
  const CheckpointPtr original = home()->store.pinned(kDesk, kLatestPin);
  int extents = 0;
  tap([&](wire::Message& message) { return extents += message.map_page().delta().extents().gaps_size(), true; });
  const VmId clone{8};
  home()->store.copy_checkpoint(clone, {}, *original, original->layout(), {});
  home()->replication.introduce(clone, "clone");
  pass(2s);
  CHECK(extents == 0);
  REQUIRE(work()->store.pinned(clone, kCompletePin));
  CHECK(work()->store.pinned(clone, kCompletePin)->map.bytes() == original->map.bytes());
  CHECK((*directory)->block_maps.latest(clone)->map.bytes() == original->map.bytes());
}

TEST_CASE_FIXTURE(Pair, "a restore crosses as its difference, also to a machine that has missed writes before it") {
  const auto disk = home()->runs.begin(kDesk, RunKind::attached).disks.at(0);
  for (Sector at = 32; at < 300; at += 2) disk->write({at, at + 1}, Bytes(kSectorBytes, 2));
  home()->runs.end(kDesk);
  pass(2s);
  const CheckpointPtr snapshot = home()->store.pinned(kDesk, kLatestPin);
  write({310, 311});
  SUBCASE("in reach") {}
  SUBCASE("away") { work().crash(false); }
  write({32, 33});

  int ranges = 0;
  tap([&](wire::Message& message) {
    const wire::CheckpointDelta& delta = message.map_page().delta();
    return ranges += delta.extents().gaps_size() + delta.cleared().gaps_size(), true;
  });
  Replica& replica = home()->replication.at(kDesk).replica;
  home()->store.pin(kDesk, "snapshot", snapshot);
  home()->store.pin(kDesk, "before", replica.latest().checkpoint());
  replica.rewind_to(*snapshot);
  if (!work().is_up()) start(work());
  pass(5s);
  CHECK(ranges < 10);
  for (const CheckpointPtr& theirs :
       {work()->store.pinned(kDesk, kCompletePin), (*directory)->block_maps.latest(kDesk)}) {
    REQUIRE(mark_of(theirs).id == replica.latest().checkpoint()->id);
    CHECK(difference_from(theirs->map, snapshot->map, 0).empty());
  }
}

TEST_CASE_FIXTURE(Pair, "a running VM's progress is saved seldom, and at once when it stops") {
  const auto databases = [&] {
    std::vector<Bytes> all{directory->disk.back_up().at("/data/maps.db-wal")};
    for (Machine& machine : machines) all.push_back(machine.disk.back_up().at("/data/agent.db-wal"));
    return all;
  };
  const auto disk = home()->runs.begin(kDesk, RunKind::attached).disks.at(0);
  const auto write_and_wait = [&] {
    disk->write({0, 8}, Bytes(kBlockBytes, 2));
    pass(7s);
  };
  // The first list of used blocks is saved meanwhile.
  for (int turn = 0; turn < 8; ++turn) write_and_wait();
  const std::vector<Bytes> before = databases();
  for (int turn = 0; turn < 5; ++turn) write_and_wait();
  const CheckpointId latest = home()->store.pinned(kDesk, kLatestPin)->id;
  for (size_t index = 0; index < before.size(); ++index) CHECK_MESSAGE((databases()[index] == before[index]), index);
  CHECK((*directory)->block_maps.latest(kDesk)->id == latest);

  home()->runs.end(kDesk);
  pass(3s);
  home().crash(false);
  work().crash(false);
  directory->crash(false);
  CHECK(MapFile(directory->disk, "/data/maps.db").load().at(kDesk)->id == latest);
  start(work());
  CHECK(work()->catalog.report(kDesk, home().id())->latest.id == latest);
}

TEST_CASE_FIXTURE(Pair, "a guest's writes go out while blocks keep arriving on a disk that is slow to sync") {
  const Piece arriving = write({8, 16});
  const auto disk = home()->runs.begin(kDesk, RunKind::attached).disks.at(0);
  Replica& replica = home()->replication.at(kDesk).replica;
  home().loop().slowness = 2s;
  const auto after_a_while = [&] {
    for (int turn = 0; turn < 150; ++turn, pass(100ms)) {
      disk->write({0, 8}, Bytes(kBlockBytes, 2));
      replica.note_loss({arriving});
      replica.note_arrival({arriving});
    }
    return home()->store.pinned(kDesk, kLatestPin)->id.sequence;
  };
  const uint64_t first = after_a_while();
  CHECK(after_a_while() >= first + 3);
}

TEST_CASE_FIXTURE(Trio, "that a machine holds less than it did is saved at once, even while the VM runs") {
  third().crash(false);
  const auto run = home()->runs.begin(kDesk, RunKind::attached);
  Report report = *work()->catalog.report(kDesk, third().id());
  const auto claim = [&](SectorRange range, Duration wait) {
    report.have = {range};
    ++report.stamp;
    wire::Records records;
    encode(report, records.add_reports());
    work()->catalog.merge(records, third().id());
    pass(wait);
  };
  claim({0, 32}, 3min);
  claim({0, 8}, 3s);
  home().crash(false);
  work().crash(false);
  directory->crash(false);
  start(work());
  CHECK(work()->catalog.report(kDesk, third().id())->have == report.have);
}

TEST_CASE("in a large fleet, a machine's progress reaches the primary at once and bystanders later") {
  Pair fleet(12);
  fleet.pass(30s);
  const Piece written = fleet.write({0, 8});
  Machine& bystander = *fleet.find(MachineId{2});
  const auto knows = [&](Machine& machine) {
    return machine->catalog.report(kDesk, fleet.work().id())->complete.id == written.version;
  };
  CHECK(knows(fleet.home()));
  CHECK(!knows(bystander));
  SUBCASE("in time") { fleet.pass(10s); }
  SUBCASE("or when they ask") {
    wire::Message message;
    message.mutable_sync()->set_vm(number(kDesk));
    bystander->mesh.send(fleet.work().id(), Lane::urgent, message);
    fleet.pass(500ms);
  }
  CHECK(knows(bystander));
}

TEST_CASE_FIXTURE(Pair, "after a failed sync of its records, a machine writes no VM until it restarts") {
  home().disk.fail_next_sync = true;
  CHECK_THROWS_AS(home()->catalog.update(kDesk, [](VmRecord& record) { record.set_reserved(true); }), Error);
  CHECK_THROWS_AS(home()->runs.begin(kDesk, RunKind::attached), Error);
  CHECK_THROWS_AS(home()->replication.at(kDesk).replica.open_head(), Error);
  home().crash(false);
  start(home());
  pass(2s);
  const Piece written = write({0, 8});
  CHECK(work()->store.absent({written}).empty());
}

TEST_CASE_FIXTURE(Pair, "one machine too many is refused") {
  Node<Directory>& server = *directory;
  wire::Message message;
  const PublicKey token{200};
  message.mutable_invite()->set_key(std::string(text_of(token)));
  message.mutable_invite()->set_lifetime_ms(60'000);
  home()->mesh.send(server.id(), Lane::urgent, message);
  pass(1s);
  const auto member = [](uint8_t id) { return Member{MachineId{id}, fmt::format("m{}", id), {id}, {}}; };
  for (uint8_t id = 3; id < kMaxMachines; ++id) server->catalog.merge(member(id));
  bool room = true;
  SUBCASE("the last that fits") {}
  SUBCASE("the next") {
    server->catalog.merge(member(kMaxMachines));
    room = false;
  }
  encode(member(99), message.mutable_join());
  server->mesh.routes().visited(token, RouteId::none, message);
  CHECK(server->catalog.knows(MachineId{99}) == room);
}

}  // namespace vmroam::testing
