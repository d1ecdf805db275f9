#include "agent/laptop/final_sync.hpp"

#include "common/log.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kFinalSyncGap = 20ms;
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

FinalSync::FinalSync(Core& core) : core_(core), timer_(core.replication.services().loop, [this] { step(); }) {}

void FinalSync::send() {
  for (const VmRecord* record : core_.catalog.vms()) {
    if (record->term.primary != core_.catalog.self()) continue;
    Replica& replica = core_.replication.at(record->id).replica;
    const std::shared_ptr<PendingVm> pending =
        pending_.try_emplace(record->id, std::make_shared<PendingVm>()).first->second;
    ++pending->checkpoints_awaited;
    replica.checkpoint([pending](const Outcome& error, const Mark& mark) {
      --pending->checkpoints_awaited;
      if (error) return log::warning("{}", error->what());
      pending->goal = mark;
      pending->was_offered = false;
      pending->next_hurry = {};
    });
  }
  timer_.soon();
}

void FinalSync::step() {
  timer_.after(kFinalSyncGap);
  std::erase_if(pending_, [&](const auto& entry) { return pursue(entry.first, entry.second); });
  if (pending_.empty()) timer_.cancel();
}

bool FinalSync::pursue(VmId vm, const std::shared_ptr<PendingVm>& pending) {
  const VmRecord* record = core_.catalog.vm(vm);
  if (record == nullptr || record->term.primary != core_.catalog.self()) return true;
  if (pending->checkpoints_awaited != 0 || pending->is_parking) return false;
  if (pending->was_offered) return true;

  const std::vector<MachineId> peers = peers_to_hurry(core_, vm, pending->goal);
  if (peers.empty()) {
    pending->is_parking = pending->was_offered = true;
    core_.handover.park(vm, [pending] { pending->is_parking = false; });
  } else if (const Instant now = core_.replication.services().loop.now(); now >= pending->next_hurry) {
    pending->next_hurry = now + kHurryGap;
    core_.gossip.hurry();
    wire::Message request;
    request.mutable_sync()->set_vm(number(vm));
    encode(pending->goal, request.mutable_sync()->mutable_goal());
    for (const MachineId peer : peers) core_.mesh.send(peer, Lane::urgent, request);
  }
  return false;
}

void FinalSync::end() {
  pending_.clear();
  for (const VmRecord* record : core_.catalog.vms()) {
    if (record->term.primary == core_.catalog.self() && is_only_here(core_, record->id))
      log::info("no other machine is known to have the last changes of {}", core_.catalog.name_of(record->id));
  }
}

}  // namespace vmroam
