#include "agent/laptop/final_sync.hpp"

#include "common/log.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kErrandGap = 20ms;
constexpr Duration kHurryGap = 1s;

// The full replicas in reach that could fetch it now, or none if one has all of it.
std::vector<MachineId> peers_to_hurry(Core& core, VmId vm, const Mark& goal) {
  std::vector<MachineId> peers;
  for (const Neighbour& peer : core.replication.services().links.neighbours(vm)) {
    if (core.catalog.is_cache(peer.id)) continue;
    if (peer.report != nullptr && !goal.newer_than(peer.report->complete)) return {};
    if (peer.link != LinkKind::metered) peers.push_back(peer.id);
  }
  return peers;
}

bool is_only_here(Core& core, VmId vm) {
  const Mark latest = mark_of(core.replication.at(vm).replica.latest().checkpoint());
  return core.store.is_dirty(vm) || std::ranges::none_of(core.catalog.reports(vm), [&](const Report* report) {
           return report->machine != core.catalog.self() && !core.catalog.is_cache(report->machine) &&
                  !latest.newer_than(report->complete);
         });
}

}  // namespace

Farewell::Farewell(Core& core) : core_(core), alarm_(core.replication.services().loop, [this] { step(); }) {}

void Farewell::send() {
  for (const VmRecord* record : core_.catalog.vms()) {
    if (record->term.primary != core_.catalog.self()) continue;
    Replica& replica = core_.replication.at(record->id).replica;
    const std::shared_ptr<Errand> errand = errands_.try_emplace(record->id, std::make_shared<Errand>()).first->second;
    ++errand->checkpoints_awaited;
    replica.checkpoint([errand](const Outcome& error, const Mark& mark) {
      --errand->checkpoints_awaited;
      if (error) return log::warning("{}", error->what());
      errand->goal = mark;
      errand->was_offered = false;
      errand->next_hurry = {};
    });
  }
  alarm_.soon();
}

void Farewell::step() {
  alarm_.after(kErrandGap);
  std::erase_if(errands_, [&](const auto& entry) { return pursue(entry.first, entry.second); });
  if (errands_.empty()) alarm_.cancel();
}

bool Farewell::pursue(VmId vm, const std::shared_ptr<Errand>& errand) {
  const VmRecord* record = core_.catalog.vm(vm);
  if (record == nullptr || record->term.primary != core_.catalog.self()) return true;
  if (errand->checkpoints_awaited != 0 || errand->is_parking) return false;
  if (errand->was_offered) return true;

  const std::vector<MachineId> peers = peers_to_hurry(core_, vm, errand->goal);
  if (peers.empty()) {
    errand->is_parking = errand->was_offered = true;
    core_.handover.park(vm, [errand] { errand->is_parking = false; });
  } else if (const Instant now = core_.replication.services().loop.now(); now >= errand->next_hurry) {
    errand->next_hurry = now + kHurryGap;
    core_.gossip.hurry();
    wire::Message wish;
    wish.mutable_sync()->set_vm(number(vm));
    encode(errand->goal, wish.mutable_sync()->mutable_goal());
    for (const MachineId peer : peers) core_.mesh.send(peer, Lane::urgent, wish);
  }
  return false;
}

void Farewell::end() {
  errands_.clear();
  for (const VmRecord* record : core_.catalog.vms()) {
    if (record->term.primary == core_.catalog.self() && is_only_here(core_, record->id))
      log::info("no other machine is known to have the last changes of {}", core_.catalog.name_of(record->id));
  }
}

}  // namespace vmroam
