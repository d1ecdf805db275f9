// What comes from other members.
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"
#include "tests/fuzz/targets.hpp"
#include "tests/simulation/fleet.hpp"

namespace vmroam::testing {
namespace {

// Two machines meet, sync over a WAN, hand over, take a snapshot and park. It goes the same way until `tap` interferes.
void tell_story(const std::function<void(Bytes&)>& tap) {
  Fleet fleet(1);
  fleet.found(2);
  Machine& work = fleet.machines.back();
  fleet.network.sites[work.address()] = 1;
  fleet.network.tap = [&](const std::string&, Bytes& header) { return tap(header), true; };
  const auto pass = [&] { fleet.world.run(600ms, [] { return false; }); };
  const auto ignore = [](const Outcome&) {};
  fleet.create(Bytes(2 * kBlockBytes, 1));
  pass();
  const auto write = [&] {
    Bytes data(kSectorBytes, 2);
    work->runs.begin(kDesk, RunKind::attached).disks.at(0)->write({3, 4}, data);
  };
  work->handover.acquire(kDesk, {}, write, ignore);
  pass();
  attempt([&] { work->amendments.snapshot(kDesk, LabelId{1}, "first", ignore); });
  attempt([&] { work->runs.end(kDesk); });
  pass();
  attempt([&] { work->handover.park_all([] {}); });
  pass();
}

// Each message of the story but most pings, after its number in two bytes.
std::vector<Bytes> story_messages() {
  std::vector<Bytes> messages;
  uint16_t count = 0;
  tell_story([&](Bytes& header) {
    const auto message = parse<wire::Message>(text_of(header), "a message");
    if (!(message.has_ping() || message.has_pong() || message.has_done()) || count % 32 == 0)
      messages.push_back(copy_of(std::string(text_of(memory_of(count))) + std::string(text_of(header))));
    ++count;
  });
  return messages;
}

}  // namespace

// One message of the story is replaced, so that it meets a daemon that is waiting for it.
FuzzTarget peer_target() {
  const auto run = [](ByteView input) {
    uint16_t countdown = 0;
    if (input.size() < sizeof countdown) return;
    copy_bytes(input.first(sizeof countdown), writable_memory_of(countdown));
    const ByteView replacement = input.subspan(sizeof countdown);
    parse<wire::Message>(text_of(replacement), "a message");
    tell_story([&](Bytes& header) {
      if (countdown-- == 0) header.assign(replacement.begin(), replacement.end());
    });
  };
  return {run, story_messages};
}

// The decoders alone, which is a thousand times as quick.
FuzzTarget records_target() {
  const auto run = [](ByteView input) {
    const auto message = parse<wire::Message>(text_of(input).substr(std::min<size_t>(input.size(), 2)), "a message");
    for (const wire::Member& member : message.records().members()) decode(member);
    for (const wire::Report& report : message.records().reports()) decode(report);
    for (const wire::Vm& stored : message.records().vms()) {
      const VmRecord record = decode(stored);
      invariant(decode(parse<wire::Vm>(serialized<wire::Vm>(record), "a record")).live_labels() == record.live_labels(),
                "a record survives encoding");
    }
    decode(message.failure());
    decode(message.fetch().pieces());
    Checkpoint checkpoint = decode_head(message.map_page().delta(), nullptr);
    apply_difference(message.map_page().delta(), checkpoint);
  };
  return {run, story_messages};
}

}  // namespace vmroam::testing
