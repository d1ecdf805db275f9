// Faults that seeds meet too seldom, staged in the simulation's world.
#include <doctest/doctest.h>

#include "agent/replication/channels.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"
#include "common/wire/moving.pb.h"
#include "tests/simulation/fleet.hpp"

namespace vmroam::testing {
namespace {

struct Pair : Fleet {
  Pair() : Fleet(1) {
    found(2);
    create(Bytes(4 * kBlockBytes, 1));
    pass(2s);
  }

  Machine& home() { return machines.front(); }
  Machine& work() { return machines.back(); }
  void pass(Duration span) {
    world.run(span, [] { return false; });
  }

  // In a checkpoint of its own.
  Piece write(Machine& machine, SectorRange range) {
    machine->runs.begin(kDesk, RunKind::attached).disks.at(0)->write(range, world.random.bytes(range.bytes()));
    machine->runs.end(kDesk);
    pass(2s);
    return {machine->store.pinned(kDesk, kLatestPin)->id, range};
  }
  Piece write(SectorRange range) { return write(home(), range); }

  // `change` sees what home sends, and returns whether it arrives.
  void tap(const std::function<bool(wire::Message&)>& change) {
    network.tap = [this, change](const std::string& from, Bytes& header) {
      if (from != home().address()) return true;
      auto message = parse<wire::Message>(text_of(header), "a message");
      const bool arrives = change(message);
      const std::string bytes = message.SerializeAsString();
      header.assign(bytes.begin(), bytes.end());
      return arrives;
    };
  }

  // One whose map nobody has.
  void add_unknown_snapshot(Machine& machine, LabelId id) {
    const Mark mark{{{MachineId{9}, 1}, 99}, {}, {}};
    machine->catalog.update(kDesk, [&](VmRecord& record) { record.labels[id] = {false, "unknown", mark, false, {}}; });
  }
};

}  // namespace

TEST_CASE_FIXTURE(Pair,
                  "a parcel's number is not used again after a restart, so its fragments never mix with another's") {
  std::array<std::set<uint64_t>, 2> lives;
  for (std::set<uint64_t>& numbers : lives) {
    home().crash(false);
    start(home());
    tap([&](wire::Message& message) {
      if (message.has_fragment()) numbers.insert(message.fragment().parcel());
      return true;
    });
    pass(2s);
    write({0, 8});
    REQUIRE(!numbers.empty());
  }
  CHECK(std::ranges::none_of(lives[0], [&](uint64_t parcel) { return lives[1].contains(parcel); }));
}

TEST_CASE_FIXTURE(Pair, "blocks that a snapshot may need are kept until its map is here") {
  work()->replication.services().links.set(home().id(), {LinkKind::metered, 0, ""});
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

TEST_CASE_FIXTURE(Pair, "the base of a second takeover is held until its term has begun") {
  work()->takeover.force(kDesk, [](const Outcome&) {});
  pass(5s);
  REQUIRE(work()->catalog.vm(kDesk)->term.rank.takeovers == 1);
  const std::string hold = work()->views.hold_as_base(kDesk, work()->store.pinned(kDesk, kLatestPin));
  write(work(), {0, 8});
  CHECK(work()->store.pinned(kDesk, hold));
}

TEST_CASE_FIXTURE(Pair,
                  "a branch is whole, though its machine lacked blocks that the main history has overwritten since") {
  work()->replication.services().links.set(home().id(), {LinkKind::metered, 0, ""});
  const Piece shared = write({0, 8});
  work()->handover.acquire(
      kDesk, {}, [] {}, [](const Outcome&) {});
  pass(2s);
  network.blocked = {{home().address(), work().address()},
                     {directory->address(), work().address()},
                     {work().address(), directory->address()},
                     {work().address(), home().address()}};
  write(work(), {8, 16});
  pass(5s);
  home()->takeover.force(kDesk, [](const Outcome&) {});
  pass(1s);
  write({0, 8});
  for (const auto& [name, checkpoint] : home()->replication.at(kDesk).history.checkpoints())
    home()->replication.at(kDesk).history.erase(name);
  pass(1min);
  CHECK(home()->store.absent({shared}).empty());

  network.blocked.clear();
  work()->replication.services().links.set(home().id(), {});
  pass(30s);
  REQUIRE(home()->catalog.vm(kDesk)->labels.size() == 1);
  CHECK(home()->catalog.vm(kDesk)->labels.begin()->second.holders.size() == 2);
  CHECK(home()->replication.at(kDesk).replica.report().views.empty());
}

TEST_CASE_FIXTURE(Pair, "a takeover does not begin from a checkpoint whose holder has overwritten some of it") {
  const CheckpointId whole = work()->store.pinned(kDesk, kCompletePin)->id;
  work()->replication.services().links.set(home().id(), {LinkKind::metered, 0, ""});
  const Piece overwritten = write({0, 8});
  REQUIRE(work()->takeover.plan(kDesk)->base.id == overwritten.version);
  // It hears no more, and so goes on thinking that home has that.
  tap([](wire::Message& message) { return !message.has_records(); });
  write({0, 8});
  home()->store.evict({overwritten});
  work()->takeover.force(kDesk, [](const Outcome& error) { CHECK(!error); });
  pass(2s);
  CHECK(work()->catalog.vm(kDesk)->term.primary == work().id());
  CHECK(work()->catalog.vm(kDesk)->term.base == whole);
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

TEST_CASE_FIXTURE(Pair, "a promise to keep a takeover's base outlasts a power cut") {
  work()->replication.services().links.set(home().id(), {LinkKind::metered, 0, ""});
  write({0, 8});
  bool promised = false;
  tap([&](wire::Message& message) { return promised = promised || message.has_lacking(), true; });
  work()->takeover.force(kDesk, [](const Outcome&) {});
  REQUIRE(world.run(2s, [&] { return promised; }));
  home().crash(true);
  work().crash(true);
  directory->crash(true);
  start(home());
  pass(2s);
  CHECK(std::ranges::any_of(home()->store.pins(kDesk), [](const auto& pin) { return pin.first.starts_with("held/"); }));
}

TEST_CASE_FIXTURE(Pair, "a channel whose closing message is lost still ends at once") {
  Channels near(home().loop(), home()->catalog, home()->mesh, home()->replication.parcels());
  Channels far(work().loop(), work()->catalog, work()->mesh, work()->replication.parcels());
  std::shared_ptr<Channel> theirs;
  far.accepted.connect([&](const std::shared_ptr<Channel>& channel) { theirs = channel; });
  std::shared_ptr<Channel> ours = near.open(work().id(), Parcels::Ground::foreground);
  pass(1500ms);
  REQUIRE(theirs);
  tap([](wire::Message& message) { return !message.has_fragment(); });
  ours.reset();
  pass(100ms);
  network.tap = nullptr;
  wire::Talk talk;
  CHECK(!theirs->receive(talk, 0s));
  pass(2s);
  CHECK_THROWS_AS(theirs->receive(talk, 0s), Error);
}

TEST_CASE_FIXTURE(Pair, "lost blocks are asked for again while small parcels keep coming") {
  tap([](wire::Message& message) { return !message.fragment().background(); });
  const Piece lost = write({0, 8});
  network.tap = nullptr;
  REQUIRE(!work()->store.absent({lost}).empty());
  for (int second = 0; second < 30; ++second) {
    wire::Message chatter;
    chatter.mutable_fragment_ack();
    home()->replication.parcels().send(work().id(), RouteId::none, Parcels::Ground::foreground, chatter, {});
    pass(1s);
  }
  CHECK(work()->store.absent({lost}).empty());
}

TEST_CASE_FIXTURE(Pair, "a machine is not heard from the moment of its removal") {
  int heard = 0;
  home()->mesh.routes().received.connect([&](MachineId from, auto&&...) { heard += from == work().id() ? 1 : 0; });
  wire::Message message;
  message.mutable_fragment_ack();
  work()->mesh.send(home().id(), Lane::urgent, message);
  REQUIRE(world.run(1s, [&] { return heard > 0; }));

  heard = 0;
  for (int copy = 0; copy < 1000; ++copy) work()->mesh.send(home().id(), Lane::urgent, message);
  REQUIRE(world.run(1s, [&] { return heard > 0; }));
  home()->catalog.remove(work().id());
  heard = 0;
  pass(1s);
  CHECK(heard == 0);
}

TEST_CASE_FIXTURE(Pair, "a VM that was deleted a moment ago does not begin to run") {
  home()->catalog.update(kDesk, [](VmRecord& record) { record.deleted = true; });
  CHECK_THROWS_WITH(home()->runs.begin(kDesk, RunKind::attached), "the VM has been deleted.");
}

TEST_CASE_FIXTURE(Pair, "a newer peer that falls back is understood, and one that does not is named") {
  bool falls_back = true;
  tap([&](wire::Message& message) {
    if (message.has_ping()) message.mutable_ping()->set_newest_protocol(kProtocolVersion + 1);
    if (!falls_back) message.set_protocol(kProtocolVersion + 1);
    return true;
  });
  const Piece written = write({0, 8});
  CHECK(work()->store.absent({written}).empty());
  falls_back = false;
  pass(10s);
  CHECK(!work()->mesh.reachable(home().id()));
  CHECK(work()->mesh.routes().trouble(home().id()).find("Upgrade vmroam here") != std::string::npos);
}

TEST_CASE_FIXTURE(Pair, "a clone's map crosses as its difference from the original's") {
  const CheckpointPtr original = home()->store.pinned(kDesk, kLatestPin);
  int extents = 0;
  tap([&](wire::Message& message) { return extents += message.map_page().delta().extents().gaps_size(), true; });
  const VmId clone{8};
  home()->store.graft(clone, {}, *original, original->layout(), {});
  home()->replication.introduce(clone, "clone");
  pass(2s);
  CHECK(extents == 0);
  REQUIRE(work()->store.pinned(clone, kCompletePin));
  CHECK(work()->store.pinned(clone, kCompletePin)->map.bytes() == original->map.bytes());
  CHECK((*directory)->block_maps.latest(clone)->map.bytes() == original->map.bytes());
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
