// Which checkpoint a command reads, on a machine that is behind on where the VM is.
#include "agent/api/readable_point.hpp"

#include <doctest/doctest.h>

#include "tests/unit/staged_fleet.hpp"

namespace vmroam::testing {
namespace {

// Home reads a VM that it has handed to work.
struct OnWork : Trio {
  OnWork() { hand_to(work()); }

  void hand_to(Machine& machine) {
    machine->handover.acquire(
        kDesk, {}, [] {}, [](const Outcome&) {});
    pass(2s);
    REQUIRE(machine->catalog.vm(kDesk)->term.primary == machine.id());
  }

  void begin_read() {
    home().loop().spawn([this, api = CoreApi(home().loop(), *home().operator->())] {
      LogReporter reporter;
      const Instant began = home().loop().now();
      error = attempt([&] {
        const ReadablePoint point(api, kDesk, "", reporter);
        read = point.checkpoint()->id;
        caveat = point.caveat();
      });
      took = home().loop().now() - began;
    });
    pass(100ms);
  }

  void finish_read() {
    pass(1min);
    REQUIRE(took != Duration::max());
    REQUIRE(!error);
  }

  Outcome error;
  CheckpointId read;
  std::string caveat;
  Duration took = Duration::max();
};

// Home has been away since work had the VM. It is on the third machine now, whose blocks do not cross to work.
struct MovedOn : OnWork {
  MovedOn() {
    isolate(home());
    pass(1min);
    hand_to(third());
    work()->links.set(third().id(), {LinkKind::metered, 0, ""});
  }

  void read_as_links_come_back() {
    begin_read();
    network.blocked.clear();
    finish_read();
  }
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
  CHECK(took < kReachTimeout);
}

TEST_CASE_FIXTURE(OnWork, "a read does not blame the new primary for the silence of the one that it asked") {
  tap([](const wire::Message& message) { return !message.has_freshen(); });
  begin_read();
  hand_to(third());
  const Piece newest = write(third(), {0, 8});
  work().crash(false);
  network.tap = nullptr;
  finish_read();
  CHECK(caveat == "");
  CHECK(read == newest.version);
}

TEST_CASE_FIXTURE(OnWork, "a read warns of a primary that came and went while the map was being fetched") {
  tap([](const wire::Message& message) {
    return !message.has_map_request() || message.map_request().purpose() != wire::MapRequest::VIEW;
  });
  begin_read();
  hand_to(third());
  isolate(third());
  write(third(), {0, 8});
  network.tap = nullptr;
  finish_read();
  CHECK(caveat.find(home()->catalog.name_of(third().id())) != std::string::npos);
}

}  // namespace vmroam::testing
