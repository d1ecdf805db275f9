// Deleting a VM, and having it back.
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/new_vm.hpp"
#include "common/units.hpp"

namespace vmroam::commands {
namespace {

Json purge(Call& call, const std::string& name) {
  call.confirm(fmt::format("This deletes what every machine still keeps of {}, for good.", name));
  for (const VmRecord& record : call.vms.deleted_as(name)) call.vms.purge(record.id);
  call.spread_changes();
  return {{"deleted", name}, {"kept_until", nullptr}};
}

// The newest that is all here, or else the one that only some damage keeps from that.
CheckpointPtr best_copy(const Store& store, VmId vm) {
  CheckpointPtr latest = store.pinned(vm, kLatestPin);
  if (!latest || store.absent({vm, latest}, kEverywhere, 1).empty()) return latest;
  const CheckpointPtr complete = store.pinned(vm, kCompletePin);
  return complete ? complete : store.pinned(vm, kDamagedPin);
}

// Its blocks come as they are read, and in the background.
Json undelete_from_vault(Call& call, const std::string& old_name, const std::vector<Backup>& backups) {
  const std::string wanted = call.point().empty() ? backups.back().name : call.point();
  const auto backup = std::ranges::find(backups, wanted, &Backup::name);
  if (backup == backups.end())
    fail("{0} has no backup '{1}'. 'vmctl snapshot list {0}' shows those that it has.", old_name,
         wanted.substr(0, 100));
  const std::string name = call.has("as") ? call.text("as") : old_name;
  call.vms.require_room_for(name);
  const CheckpointPtr source = call.vaults.load(*backup);
  NewVm vm(call, name);
  call.store.pin(vm.id(), kLatestPin, source);
  call.store.copy_checkpoint(vm.id(), {}, *source, source->layout(), real_wall_time());
  Json result = vm.finish();
  call.notice(fmt::format("this is the backup of {} from {}, without snapshots.", format_time(source->time),
                          backup->vault_name));
  call.vaults.sync(vm.id(), backup->vault, call);
  return result;
}

}  // namespace

Json delete_vm(Call& call) {
  if (const std::string typed = call.text("vm");
      call.flag("now") && call.vms.find(typed) == VmId::none && !call.vms.deleted_as(typed).empty())
    return purge(call, typed);
  const VmId vm = call.vm();
  const std::string name = call.vms.name_of(vm);
  if (!call.flag("force")) call.runs.require_unreserved(vm);
  const bool is_kept_here = !call.flag("now") && call.vms.has_room_in_trash();
  const char* way_back = is_kept_here       ? "'vmctl undelete' brings it back for 7 days, unless space runs short."
                         : call.flag("now") ? "It cannot be had back."
                                            : "This machine has no room to keep it, so it may be gone for good.";
  const std::vector<Backup> backups = call.vaults.backups(vm);
  call.confirm(fmt::format("This deletes {} and all its data on every machine. {}", name,
                           backups.empty() || is_kept_here ? way_back : "Only its backups stay."));
  call.guests.refresh(vm);
  const WallTime kept_until = call.flag("now") ? WallTime() : real_wall_time() + kTimeToNotice;
  call.vms.erase(vm, kept_until, call.flag("force"));
  call.spread_changes();
  std::set<std::string> vaults;
  std::ranges::transform(backups, std::inserter(vaults, vaults.end()), &Backup::vault_name);
  for (const std::string& vault : vaults)
    call.notice(fmt::format("its backups stay in {0}. To delete those too: vmctl vault forget {0} {1}", vault, name));
  return {{"deleted", name}, {"kept_until", is_kept_here ? Json(format_time(kept_until)) : Json()}};
}

// It comes back under a new id, since deletion is for good in the records. The other machines keep their copies until
// its time is up, and so have little to fetch.
Json undelete(Call& call) {
  Store& store = call.store;
  const std::string old_name = call.text("vm").substr(0, std::min<size_t>(100, call.text("vm").find('@')));
  const std::vector<VmRecord> records = call.vms.deleted_as(old_name);
  call.vaults.hear(call);
  const std::vector<Backup> backups = call.vaults.backups_of_deleted(old_name);
  if (backups.empty() && !call.point().empty())
    fail("no vault has backups of a deleted VM named '{}'. 'vmctl vault list' shows those that there are.", old_name);
  if (records.empty() && backups.empty())
    fail(
        "no VM named '{}' has been deleted in the last 7 days, other than with --now. 'vmctl list' shows those that "
        "have.",
        old_name);
  if (!call.has("as") && call.vms.find(old_name) != VmId::none)
    fail("there is a VM named {0} again. Give the old one another name: vmctl undelete {0} --as NAME", old_name);
  const CheckpointPtr source = records.empty() ? nullptr : best_copy(store, records.front().id);
  if (!backups.empty() && (!source || !call.point().empty())) return undelete_from_vault(call, old_name, backups);
  const std::string name = new_name(call, call.has("as") ? "as" : "vm");
  const VmRecord& record = records.front();
  if (!source) fail("this machine has no complete copy of {0}. Try on another one: vmctl undelete {0}", old_name);
  const Mark last = mark_of(store.pinned(record.id, kLatestPin));
  if (source->id != last.id || !last.reaches(record.term) || record.term.primary != call.fleet.self()) {
    const std::string caveat = fmt::format("This machine's copy is that of {}, and {} may have a newer one.",
                                           format_time(source->time), call.fleet.name_of(record.term.primary));
    const bool is_newest_known = source->id == last.id && last.reaches(record.term);
    is_newest_known ? call.notice(caveat) : call.confirm(caveat);
  }

  NewVm vm(call, name);
  store.copy_checkpoint(vm.id(), {}, *source, source->layout(), real_wall_time());
  std::map<LabelId, Label> labels;
  for (auto [id, label] : record.live_labels()) {
    const CheckpointPtr checkpoint = store.pinned(record.id, label_pin(id));
    if (mark_of(checkpoint).id != label.mark.id) {
      call.notice(fmt::format("{} is left out, since this machine never had it.", label.name));
      continue;
    }
    store.pin(vm.id(), label_pin(id), checkpoint);
    label.holders.clear();
    labels[id] = label;
  }
  Json result = vm.finish(labels);
  call.vms.restore_settings(vm.id(), record.settings);
  call.spread_changes();
  return result;
}

}  // namespace vmroam::commands
