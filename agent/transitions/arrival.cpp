// The part of Transitions that puts memory into a new guest. That guest does not run before advance() says so.
#include "agent/api/block_api.hpp"
#include "agent/api/fleet_api.hpp"
#include "agent/api/run_api.hpp"
#include "agent/core.hpp"
#include "agent/memory/saved_memory.hpp"
#include "agent/transitions/transitions.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/moving.pb.h"

namespace vmroam {
namespace {

constexpr Duration kSourceTimeout = 10min;

wire::ChannelMessage opening_of(VmId vm, const Transition& transition, bool wants_mirror) {
  wire::ChannelMessage message;
  message.mutable_opening()->set_wants_mirror(wants_mirror);
  message.mutable_opening()->set_vm(number(vm));
  message.mutable_opening()->set_switch_id(transition.switch_id);
  encode(transition.from, message.mutable_opening()->mutable_term());
  return message;
}

}  // namespace

std::optional<Term> Transitions::find_source(VmId vm) {
  const auto source = [&] {
    const std::optional<Term> term = core_.phases.term_of_guest_elsewhere(vm);
    return term && !core_.catalog.vm(vm)->is_reserved() ? term : std::nullopt;
  };
  const Instant probed = loop_.now();
  loop_.call([&] { core_.mesh.routes().probe(); });
  const auto decided = [&] {
    const std::optional<Term> term = source();
    return !term || core_.mesh.routes().has_answered_since(term->primary, probed) ||
           (core_.mesh.reachable(term->primary) && loop_.now() > probed + 5s);
  };
  if (!loop_.wait_until(decided, probed + kReachTimeout))
    throw loop_.call([&] { return core_.handover.primary_is_away(vm); });
  return loop_.call(source);
}

bool Transitions::await_guest_elsewhere(VmId vm) {
  return loop_.wait_until([&] { return core_.runs.find(vm) == nullptr && core_.phases.term_of_guest_elsewhere(vm); },
                          loop_.now() + 500ms);
}

bool Transitions::receive(VmId vm, const Term& term, Channel& channel, Reporter& reporter, bool wants_mirror) {
  Transition transition{Phase::arriving, false, term.primary, loop_.random() | 1, term.rank};
  const Instant probed = loop_.now();
  loop_.call([&] { core_.mesh.routes().probe(); });
  channel.send(opening_of(vm, transition, wants_mirror));
  wire::ChannelMessage offer;
  while (!await_message(channel, offer, 100ms)) {
    if (loop_.now() > probed + kSourceTimeout)
      fail(Failure::unreachable, "{} has gone quiet.", sibling<FleetApi>().name_of(term.primary));
    reporter.progress("asking for the guest", 0, 0);
  }
  if (!offer.has_guest()) return false;
  transition.was_running = offer.guest().running();
  sibling<BlockApi>().await_map(vm, decode(offer.guest().checkpoint()));

  Outcome obstacle;
  const auto in_reach = [&] {
    return !(obstacle = core_.replication.out_of_reach(vm, core_.replication.at(vm).replica.latest(), probed));
  };
  if (!loop_.wait_until(in_reach, loop_.now() + kReachTimeout)) throw Error(*obstacle);
  const GuestDriver::Arrival arrival = loop_.call([&] {
    const CheckpointPtr checkpoint = core_.phases.begin_arrival(vm, transition);
    return GuestDriver::Arrival{vm,
                                core_.runs.find(vm)->group,
                                offer.guest().domain(),
                                checkpoint,
                                term.primary,
                                core_.links.kind(term.primary) != LinkKind::lan,
                                offer.guest().has_mirror() ? &offer.guest().mirror() : nullptr,
                                &channel};
  });

  const std::unique_ptr<LoadingGuest> guest = driver_.begin_loading(arrival, reporter);
  wire::ChannelMessage go;
  go.set_go(true);
  channel.send(go);
  guest->receive_memory(channel, reporter);
  guest->finish();
  set_phase(vm, Phase::asking);
  return true;
}

void Transitions::restore(VmId vm, const CheckpointPtr& checkpoint, Reporter& reporter) {
  const auto blocks = sibling<BlockApi>();
  const View view{vm, checkpoint};
  MemoryLoader memory(checkpoint->layout(), [&](SectorRange range) { return blocks.read(view, range); });
  const std::string group = sibling<RunApi>().run_of(vm).value().group;
  const std::unique_ptr<LoadingGuest> guest =
      driver_.begin_loading({vm, group, memory.guest().domain, checkpoint, checkpoint->id.writer.machine}, reporter);
  uint64_t total = 0;
  for (const Volume& volume : checkpoint->layout().volumes) {
    if (volume.kind != VolumeKind::memory) continue;
    blocks.fetch_all(view, volume.range(), reporter);
    total += volume.size_bytes;
  }
  uint64_t done = 0;
  while (const std::optional<MemoryBatch> batch = memory.next()) {
    guest->feed(*batch);
    reporter.progress("restoring memory", done += batch->pages.size(), total);
  }
  guest->finish();
  loop_.call([&] { core_.phases.finish_restore(vm, checkpoint->id, memory.guest().running); });
}

}  // namespace vmroam
