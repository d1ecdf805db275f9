#include "agent/api/status_api.hpp"

#include "agent/api/vm_api.hpp"
#include "agent/core.hpp"
#include "agent/mobility/lost_store.hpp"
#include "agent/status/removal.hpp"

namespace vmroam {
namespace {

LiveState live_state_of(Core& core, const BlockLocations& vm) {
  LiveState live;
  const ReplicatedVm& replicated = core.replication.at(vm.record.id);
  const Fetcher& fetcher = core.fetcher;
  const MachineId primary = vm.record.term.primary;
  if (const Report* report = primary == vm.self ? &replicated.replica.report() : vm.report(primary))
    live.unprotected = report->unprotected;
  live.activity = core.runs.activity_on(primary, vm.record.id);
  live.used_here = core.runs.is_in_use(vm.record.id);
  live.stuck = replicated.misses.is_stuck();
  live.awaited = replicated.misses.awaited();
  for (const Holder& holder : fetcher.holders()) live.receiving += fetcher.bytes_per_second(holder.id);
  for (const Member& machine : vm.machines) live.sending[machine.id] = core.block_server.bytes_per_second(machine.id);
  for (const BlockLocations::Vault& vault : vm.vaults) {
    live.sending[vault.id] = core.vault_uploads.bytes_per_second(vault.id, vm.record.id);
    const VaultLink& link = *core.vaults.find(vault.id);
    const Outcome failure = core.vault_uploads.failure(link, vm.record.id);
    if (const std::vector<std::string> warnings = link.warnings(); failure || !warnings.empty())
      live.vault_troubles[vault.id] =
          failure ? failure->what()
                  : fmt::format("{} To look closer: vmctl vault check {}", warnings.front(), link.name());
  }
  live.trouble = vm.lost.empty() ? core.eviction.trouble() : describe_loss(vm);
  if (const Outcome loss = loss_of_store(core.catalog, vm.record.id))
    live.trouble = fmt::format("{} To go on: vmctl resume {} --force", loss->what(), vm.name);
  if (fetcher.trouble() && fetcher.trouble()->system_error() != ENOSPC) live.trouble = fetcher.trouble()->what();
  if (core.reserve.is_spent()) live.trouble = core.reserve.complaint();
  if (const std::string duplicate = core.mesh.routes().duplicate_key_trouble(); !duplicate.empty())
    live.trouble = duplicate;
  return live;
}

}  // namespace

BlockLocations StatusApi::locate(VmId vm) const {
  const VmRecord record = sibling<VmApi>().record_of(vm);
  BlockLocations result = loop_.call([&] { return core_.locator.locate(record); });
  result.find_label_data(core_.store);
  return result;
}

std::vector<BlockLocations> StatusApi::locate_all() const {
  std::vector<BlockLocations> all;
  loop_.call([&] {
    for (const VmRecord* record : core_.catalog.vms()) all.push_back(core_.locator.locate(*record));
  });
  for (BlockLocations& vm : all) vm.find_label_data(core_.store);
  return all;
}

LiveState StatusApi::live_state(const BlockLocations& vm) const {
  return loop_.call([&] { return live_state_of(core_, vm); });
}

std::vector<std::string> StatusApi::losses_without(const BlockLocations& vm, MachineId peer) const {
  return losses_of_removal(vm, core_.store, peer, loop_.call([&] { return core_.last_heard.text(peer); }));
}

}  // namespace vmroam
