// Messages that are lost, late, or from the wrong machine.
#include <doctest/doctest.h>

#include "agent/links/channels.hpp"
#include "common/wire/moving.pb.h"
#include "tests/unit/staged_fleet.hpp"

namespace vmroam::testing {

TEST_CASE_FIXTURE(
    Pair, "a bulk message's number is not used again after a restart, so its fragments never mix with another's") {
  std::array<std::set<uint64_t>, 2> incarnations;
  for (std::set<uint64_t>& numbers : incarnations) {
    home().crash(false);
    start(home());
    tap([&](wire::Message& message) {
      if (message.has_fragment()) numbers.insert(message.fragment().bulk_id());
      return true;
    });
    pass(2s);
    write({0, 8});
    REQUIRE(!numbers.empty());
  }
  CHECK(std::ranges::none_of(incarnations[0], [&](uint64_t bulk) { return incarnations[1].contains(bulk); }));
}

TEST_CASE_FIXTURE(Pair, "a channel whose closing message is lost still ends at once") {
  Channels& near = home()->channels;
  Channels& far = work()->channels;
  std::shared_ptr<Channel> theirs;
  far.accepted.connect([&](const std::shared_ptr<Channel>& channel) { theirs = channel; });
  std::shared_ptr<Channel> ours = near.open(work().id(), BulkMessages::TrafficClass::foreground);
  pass(1500ms);
  REQUIRE(theirs);
  tap([](wire::Message& message) { return !message.has_fragment(); });
  ours.reset();
  pass(100ms);
  network.tap = nullptr;
  wire::ChannelMessage message;
  CHECK(!theirs->receive(message, 0s));
  pass(2s);
  CHECK_THROWS_AS(theirs->receive(message, 0s), Error);
}

TEST_CASE_FIXTURE(Pair, "lost blocks are asked for again while small bulk messages keep coming") {
  tap([](wire::Message& message) { return !message.fragment().background(); });
  const Piece lost = write({0, 8});
  network.tap = nullptr;
  REQUIRE(!work()->store.absent({lost}).empty());
  for (int second = 0; second < 30; ++second) {
    wire::Message chatter;
    chatter.mutable_fragment_ack();
    home()->bulk_messages.send(work().id(), RouteId::none, BulkMessages::TrafficClass::foreground, chatter, {});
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

TEST_CASE_FIXTURE(Pair, "a setting of a metered link that arrives late does not stay") {
  pass(30s);
  home()->links.set(work().id(), {});
  pass(1s);
  wire::Message late;
  late.mutable_link_settings()->set_metered(true);
  home()->mesh.request(work().id(), late, 1s, [](const Reply&) {});
  pass(1s);
  const Links& links = work()->links;
  REQUIRE(links.kind(home().id()) == LinkKind::metered);
  pass(15s);
  CHECK(links.kind(home().id()) != LinkKind::metered);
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

}  // namespace vmroam::testing
