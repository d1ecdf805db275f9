// What a takeover begins from, and what it leaves behind.
#include <doctest/doctest.h>

#include "agent/status/power_off.hpp"
#include "tests/unit/staged_fleet.hpp"

namespace vmroam::testing {

TEST_CASE_FIXTURE(Pair, "the base of a second takeover is held until its term has begun") {
  work()->takeover.force(kDesk, [](const Outcome&) {});
  pass(5s);
  REQUIRE(work()->catalog.vm(kDesk)->term.rank.takeovers == 1);
  const std::string hold = work()->views.pin_as_base(kDesk, work()->store.pinned(kDesk, kLatestPin));
  write(work(), {0, 8});
  CHECK(work()->store.pinned(kDesk, hold));
}

TEST_CASE_FIXTURE(Pair,
                  "a branch is whole, though its machine lacked blocks that the main history has overwritten since") {
  work()->links.set(home().id(), {LinkKind::metered, 0, ""});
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
  work()->links.set(home().id(), {});
  pass(30s);
  REQUIRE(home()->catalog.vm(kDesk)->labels.size() == 1);
  CHECK(home()->catalog.vm(kDesk)->labels.begin()->second.holders.size() == 2);
  CHECK(home()->replication.at(kDesk).replica.report().views.empty());
}

TEST_CASE_FIXTURE(Pair, "a takeover does not begin from a checkpoint whose holder has overwritten some of it") {
  const CheckpointId whole = work()->store.pinned(kDesk, kCompletePin)->id;
  work()->links.set(home().id(), {LinkKind::metered, 0, ""});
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

TEST_CASE_FIXTURE(Pair, "a promise to keep a takeover's base outlasts a power cut") {
  work()->links.set(home().id(), {LinkKind::metered, 0, ""});
  write({0, 8});
  bool promised = false;
  tap([&](wire::Message& message) { return promised = promised || message.has_missing(), true; });
  work()->takeover.force(kDesk, [](const Outcome&) {});
  REQUIRE(world.run(2s, [&] { return promised; }));
  home().crash(true);
  work().crash(true);
  directory->crash(true);
  start(home());
  pass(2s);
  CHECK(std::ranges::any_of(home()->store.pins(kDesk), [](const auto& pin) { return pin.first.starts_with("held/"); }));
}

TEST_CASE_FIXTURE(Trio, "two machines that want a VM whose map is gone do not hand it back and forth") {
  tap([](wire::Message& message) { return !message.has_map_page(); });
  write({0, 8});
  int refused = 0;
  const auto want = [&](Machine& machine) {
    machine->handover.acquire(
        kDesk, {Handover::Blocks::may_be_anywhere}, [] {}, [&](const Outcome& error) { refused += error ? 1 : 0; });
    pass(1s);
    REQUIRE(!machine->replication.at(kDesk).replica.is_current());
  };
  want(work());
  home().crash(true);
  const TermRank before = work()->catalog.vm(kDesk)->term.rank;
  want(third());
  pass(1min);
  CHECK(refused == 2);
  CHECK(work()->catalog.vm(kDesk)->term.rank.handovers == before.handovers + 1);
  work()->takeover.force(kDesk, [](const Outcome& error) { CHECK(!error); });
  pass(5s);
  CHECK(work()->catalog.vm(kDesk)->term.rank.takeovers == 1);
}

TEST_CASE_FIXTURE(Pair, "work that the main history once went on from is a branch again if a takeover goes back") {
  const CheckpointPtr first = work()->store.pinned(kDesk, kLatestPin);
  isolate(work());
  const Piece month = write({0, 8});
  pass(5s);
  work()->takeover.force(kDesk, [](const Outcome& error) { CHECK(!error); });
  pass(2s);
  network.blocked.clear();
  pass(30s);
  REQUIRE(home()->store.pinned(kDesk, kLatestPin)->id == month.version);
  REQUIRE(home()->catalog.vm(kDesk)->live_labels().empty());

  // As a third machine would, which has heard of all this, and has only the first checkpoint whole.
  work()->store.pin(kDesk, "base", first);
  work()->catalog.update(kDesk, [&](VmRecord& record) {
    record.term = {{record.term.rank.takeovers + 1, work().id(), 0}, work().id(), record.term.rank, first->id};
  });
  REQUIRE(world.run(1s, [&] { return work()->replication.at(kDesk).replica.is_current(); }));
  write(work(), {8, 16});
  const auto labels = home()->catalog.vm(kDesk)->live_labels();
  REQUIRE(labels.size() == 1);
  CHECK(labels.front().second.mark.id == month.version);
}

TEST_CASE_FIXTURE(Pair, "a resume in the moment of meeting a takeover with no work does not get the old disk") {
  isolate(work());
  work()->takeover.force(kDesk, [](const Outcome&) {});
  pass(10s);
  const Piece later = write({0, 8});
  network.blocked.clear();
  REQUIRE(world.run(1min, [&] { return home()->catalog.vm(kDesk)->term.primary == work().id(); }));
  CheckpointPtr resumed;
  home()->handover.acquire(
      kDesk, {}, [&] { resumed = home()->store.current(kDesk); }, [](const Outcome&) {});
  REQUIRE(world.run(1min, [&] { return resumed != nullptr; }));
  CHECK(resumed->descends_from(later.version));
}

TEST_CASE_FIXTURE(Pair, "a resume says at once why the VM cannot go on from its newer work") {
  isolate(work());
  work()->takeover.force(kDesk, [](const Outcome&) {});
  pass(10s);
  work()->runs.begin(kDesk, RunKind::guest);
  const Piece later = write({0, 8});
  network.blocked.clear();
  pass(30s);
  REQUIRE(work()->fast_forward.branch_ahead(kDesk));
  work()->runs.end(kDesk);
  work().disk.capacity_bytes = 0;
  std::optional<Outcome> answer;
  work()->handover.acquire(
      kDesk, {}, [] {}, [&](const Outcome& error) { answer = error; });
  REQUIRE(world.run(15s, [&] { return answer.has_value(); }));
  CHECK_MESSAGE((answer->has_value() && std::string_view((*answer)->what()).find("full") != std::string_view::npos),
                std::string(*answer ? (*answer)->what() : "no error"));

  work().disk.capacity_bytes.reset();
  pass(10s);
  CHECK(work()->store.current(kDesk)->descends_from(later.version));
}

TEST_CASE_FIXTURE(Pair, "a takeover elsewhere is no copy of work that only zeroed blocks") {
  isolate(work());
  work()->takeover.force(kDesk, [](const Outcome&) {});
  pass(10s);
  write(work(), {0, 8});
  home()->runs.begin(kDesk, RunKind::attached).disks.at(0)->zero({0, kDeskSectors});
  home()->runs.end(kDesk);
  pass(2s);
  tap([](const wire::Message& message) { return !message.has_map_page(); });
  network.blocked.clear();
  const auto is_called_safe = [&] {
    BlockLocations vm = home()->locator.locate(*home()->catalog.vm(kDesk));
    vm.find_label_data(home()->store);
    return dangers_of_power_off(vm, false, Activity::stopped).empty();
  };
  CHECK(!world.run(30s, is_called_safe));
  REQUIRE(home()->catalog.vm(kDesk)->live_labels().size() == 1);
  network.tap = nullptr;
  CHECK(world.run(1min, is_called_safe));
}

}  // namespace vmroam::testing
