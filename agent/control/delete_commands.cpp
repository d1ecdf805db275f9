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
  call.confirm(fmt::format("This deletes {} and all its data on every machine. {}", name, way_back));
  call.guests.refresh(vm);
  const WallTime kept_until = call.flag("now") ? WallTime() : real_wall_time() + kTimeToNotice;
  call.vms.erase(vm, kept_until, call.flag("force"));
  call.spread_changes();
  return {{"deleted", name}, {"kept_until", is_kept_here ? Json(format_time(kept_until)) : Json()}};
}

// It comes back under a new id, since deletion is for good in the records. The other machines keep their copies until
// its time is up, and so have little to fetch.
Json undelete(Call& call) {
  Store& store = call.store;
  const std::string old_name = call.text("vm").substr(0, 100);
  const std::vector<VmRecord> records = call.vms.deleted_as(old_name);
  if (records.empty())
    fail(
        "no VM named '{}' has been deleted in the last 7 days, other than with --now. 'vmctl list' shows those that "
        "have.",
        old_name);
  if (!call.has("as") && call.vms.find(old_name) != VmId::none)
    fail("there is a VM named {0} again. Give the old one another name: vmctl undelete {0} --as NAME", old_name);
  const std::string name = new_name(call, call.has("as") ? "as" : "vm");
  const VmRecord& record = records.front();
  const CheckpointPtr source = best_copy(store, record.id);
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
