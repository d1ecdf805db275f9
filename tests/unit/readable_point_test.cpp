// Which checkpoint a command reads, on a machine that is behind on where the VM is.
#include "agent/api/readable_point.hpp"

#include <doctest/doctest.h>

#include "tests/unit/staged_fleet.hpp"

namespace vmroam::testing {
namespace {

// Home has been away since work had the VM. It is on the third machine now, whose blocks do not cross to work.
struct MovedOn : Trio {
  MovedOn() {
    hand_to(work());
    isolate(home());
    pass(1min);
    hand_to(third());
    work()->links.set(third().id(), {LinkKind::metered, 0, ""});
  }

  void hand_to(Machine& machine) {
    machine->handover.acquire(
        kDesk, {}, [] {}, [](const Outcome&) {});
    pass(2s);
    REQUIRE(machine->catalog.vm(kDesk)->term.primary == machine.id());
  }

  void read_as_links_come_back() {
    home().loop().spawn([this, api = CoreApi(home().loop(), *home().operator->())] {
      LogReporter reporter;
      error = attempt([&] {
        const ReadablePoint point(api, kDesk, "", reporter);
        read = point.checkpoint()->id;
        caveat = point.caveat();
      });
    });
    pass(100ms);
    network.blocked.clear();
    pass(1min);
    REQUIRE(!error);
  }

  Outcome error;
  CheckpointId read;
  std::string caveat;
};

}  // namespace

TEST_CASE_FIXTURE(MovedOn, "a read that begins as the links come back gets the newest disk") {
  const Piece newest = write(third(), {0, 8});
  read_as_links_come_back();
  CHECK(caveat == "");
  CHECK(read == newest.version);
}

TEST_CASE_FIXTURE(MovedOn, "a read that begins as the links come back gets what is in no checkpoint yet") {
  const auto disk = third()->runs.begin(kDesk, RunKind::attached).disks.at(0);
  const CheckpointId before = third()->store.pinned(kDesk, kLatestPin)->id;
  home()->links.set(third().id(), {LinkKind::metered, 0, ""});
  third()->links.set(home().id(), {LinkKind::metered, 0, ""});
  pass(2s);
  disk->write({0, 8}, world.random.bytes(8 * kSectorBytes));
  read_as_links_come_back();
  CHECK(caveat == "");
  CHECK(read.sequence > before.sequence);
}

TEST_CASE_FIXTURE(MovedOn, "a read says that the machine which has the VM now is away, though the one before answers") {
  write(third(), {0, 8});
  third().crash(false);
  read_as_links_come_back();
  CHECK(caveat.find(home()->catalog.name_of(third().id())) != std::string::npos);
}

}  // namespace vmroam::testing
