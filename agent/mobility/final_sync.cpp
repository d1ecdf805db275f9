#include "agent/mobility/final_sync.hpp"

#include "common/log.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kFinalSyncGap = 20ms;
constexpr Duration kSyncRequestGap = 1s;

}  // namespace

FinalSync::FinalSync(Loop& loop, const Catalog& catalog, Mesh& mesh, Gossip& gossip, const Links& links,
                     const Store& store, Replication& replication, Handover& handover, Vaults& vaults,
                     VaultUploads& uploads)
    : loop_(loop),
      catalog_(catalog),
      mesh_(mesh),
      gossip_(gossip),
      links_(links),
      store_(store),
      replication_(replication),
      handover_(handover),
      vaults_(vaults),
      uploads_(uploads),
      timer_(loop, [this] { step(); }) {}

std::vector<MachineId> FinalSync::peers_to_ask(VmId vm, const Mark& goal) const {
  std::vector<MachineId> peers;
  for (const Neighbour& peer : links_.neighbours(vm)) {
    if (catalog_.is_cache(peer.id)) continue;
    if (peer.report != nullptr && !goal.newer_than(peer.report->complete)) return {};
    if (peer.link != LinkKind::metered) peers.push_back(peer.id);
  }
  return peers;
}

bool FinalSync::is_only_here(VmId vm) const {
  const Mark latest = mark_of(replication_.at(vm).replica.latest().checkpoint());
  const auto has_it = [&](const VaultLink* link) { return uploads_.has_all(*link, vm, latest); };
  if (!store_.is_dirty(vm) && std::ranges::any_of(vaults_.all(), has_it)) return false;
  return store_.is_dirty(vm) || std::ranges::none_of(catalog_.reports(vm), [&](const Report* report) {
           return report->machine != catalog_.self() && !catalog_.is_cache(report->machine) &&
                  !latest.newer_than(report->complete);
         });
}

void FinalSync::send() {
  vaults_.refresh(vault::Depth::counted);
  for (const VmRecord* record : catalog_.vms()) {
    if (record->term.primary != catalog_.self()) continue;
    Replica& replica = replication_.at(record->id).replica;
    const std::shared_ptr<PendingVm> pending =
        pending_.try_emplace(record->id, std::make_shared<PendingVm>()).first->second;
    ++pending->checkpoints_awaited;
    pending->began = loop_.now();
    replica.checkpoint([pending](const Outcome& error, const Mark& mark) {
      --pending->checkpoints_awaited;
      if (error) return log::warning("{}", error->what());
      pending->goal = mark;
      pending->was_offered = false;
      pending->next_request = {};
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
  const VmRecord* record = catalog_.vm(vm);
  if (record == nullptr) return true;
  if (record->term.primary != catalog_.self()) return !vaults_.have_news();
  if (pending->checkpoints_awaited != 0) return false;
  const bool is_uploading = uploads_.deliver(vm, pending->began);
  if (std::exchange(pending->awaits_vault, is_uploading) && !is_uploading) pending->was_offered = false;
  if (pending->is_parking) return false;
  if (pending->was_offered) return !is_uploading;

  const std::vector<MachineId> peers = peers_to_ask(vm, pending->goal);
  if (peers.empty()) {
    pending->is_parking = pending->was_offered = true;
    handover_.park(vm, [pending] { pending->is_parking = false; });
  } else if (const Instant now = loop_.now(); now >= pending->next_request) {
    pending->next_request = now + kSyncRequestGap;
    gossip_.send_now();
    wire::Message request;
    request.mutable_sync()->set_vm(number(vm));
    encode(pending->goal, request.mutable_sync()->mutable_goal());
    for (const MachineId peer : peers) mesh_.send(peer, Lane::urgent, request);
  }
  return false;
}

void FinalSync::end() {
  pending_.clear();
  for (const VmRecord* record : catalog_.vms()) {
    if (record->term.primary == catalog_.self() && is_only_here(record->id))
      log::info("no other machine is known to have the last changes of {}", catalog_.name_of(record->id));
  }
}

}  // namespace vmroam
