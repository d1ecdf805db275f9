// Nothing may grow with a fleet's age, or change its results.
#include <doctest/doctest.h>

#include <deque>

#include "tests/unit/staged_fleet.hpp"

namespace vmroam::testing {
namespace {

struct AgeingFleet : Trio {
  void until(const std::function<bool()>& done) { REQUIRE(world.run(1min, done)); }

  void perform(const std::function<void(const Handover::Done&)>& begin) {
    std::optional<Outcome> outcome;
    begin([&](const Outcome& error) { outcome.emplace(error); });
    until([&] { return outcome.has_value(); });
    REQUIRE_MESSAGE(!*outcome, (*outcome)->what());
  }

  // The machine is switched on, takes the VM, and rotates snapshots.
  void work_a_shift(Machine& machine, int snapshots) {
    machine.crash(false);
    start(machine);
    for (Machine* each : {&home(), &work()}) each->loop().clock_error = age;
    age += 12h;
    perform([&](const auto& done) {
      machine->handover.acquire(
          kDesk, {}, [] {}, done);
    });
    for (int count = 0; count < snapshots; ++count) {
      const LabelId id = rotation.emplace_back(machine->catalog.new_label_id());
      perform(
          [&](const auto& done) { machine->amendments.snapshot(kDesk, id, fmt::format("s{:x}", number(id)), done); });
      if (rotation.size() <= 3) continue;
      machine->catalog.update(kDesk, [&](VmRecord& record) { record.labels.at(rotation.front()).deleted = true; });
      rotation.pop_front();
    }
    write(machine, {0, 8});
  }

  void age_by(int days, int snapshots_a_day) {
    // The third machine wrote last, has a snapshot that is then deleted, and stays in a drawer.
    work_a_shift(third(), 1);
    work_a_shift(home(), 0);
    third().crash(false);
    for (int day = 0; day < days; ++day) {
      for (Machine* machine : {&work(), &home()}) work_a_shift(*machine, snapshots_a_day / 2);
    }
    // No agent has yet had a quiet moment.
    for (Machine* machine : {&work(), &home()}) CHECK((*machine)->store.log().segments().size() < 24);
    start(third());
    pass(1min);
    for (Machine& machine : machines) {
      const VmRecord& record = *machine->catalog.vm(kDesk);
      CHECK(record.live_labels().size() == 3);
      CHECK(serialized<wire::Vm>(record).size() < 24 * kKiB + 24 * static_cast<size_t>(days));
      CHECK(machine->store.pins(kDesk).size() < 48);
      CHECK(machine->store.pinned(kDesk, kCompletePin)->id == home()->store.pinned(kDesk, kLatestPin)->id);
      CHECK(machine.disk.used_bytes() < 24 * kMiB);
    }

    isolate(work());
    write({0, 8});
    pass(10s);
    perform([&](const auto& done) { work()->takeover.force(kDesk, done); });
    pass(1s);
    write(work(), {8, 16});
    network.blocked.clear();
    pass(1min);
    CHECK(third()->catalog.vm(kDesk)->live_labels().size() == 4);
  }

  Duration age{};
  std::deque<LabelId> rotation;
};

TEST_CASE_FIXTURE(AgeingFleet, "after five months a machine comes out of a drawer, and brings nothing old back") {
  age_by(150, 2);
}

TEST_CASE_FIXTURE(AgeingFleet, "long: the same after five years with a snapshot each working hour" * doctest::skip()) {
  age_by(5 * 365, 8);
}

TEST_CASE("the deleted snapshots that an earlier release has listed are no limit") {
  VmRecord old;
  for (uint64_t id = 1; id <= 8192; ++id) old.labels[LabelId{2 * id}] = {false, "hourly", {{{}, id}, {}, {}}, true, {}};
  VmRecord folded = old;
  folded.forget_old_snapshots();
  old.labels.begin()->second.deleted = false;
  for (auto [one, other] : {std::pair(old, folded), {folded, old}}) {
    one.merge_in(other);
    CHECK(one.labels.size() == kDeletedSnapshotsListed);
    CHECK(one.live_labels().empty());
  }
}

}  // namespace
}  // namespace vmroam::testing
