// Snapshots and branches.
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/describe.hpp"
#include "agent/control/points.hpp"
#include "common/text.hpp"
#include "common/units.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam::commands {
namespace {

const char* noun(bool is_branch) { return is_branch ? "branch" : "snapshot"; }

// Like STEM-20270131-174502, in UTC, with a number if that is taken.
std::string dated_name(Call& call, VmId vm, const std::string& stem) {
  const std::string date = format_time_compactly(real_wall_time()).substr(0, 15);
  const auto labels = call.vms.record_of(vm).live_labels();
  for (int count = 1;; ++count) {
    std::string name = fmt::format("{}-{}{}", stem, date, count == 1 ? "" : fmt::format("-{}", count));
    if (std::ranges::none_of(labels, [&](const auto& entry) { return entry.second.name == name; })) return name;
  }
}

// The one that the argument "name" names. It may be left out if there is only one branch.
std::pair<LabelId, Label> chosen_label(Call& call, VmId vm, bool is_branch) {
  auto labels = call.vms.record_of(vm).live_labels();
  std::erase_if(labels, [&](const auto& entry) { return entry.second.is_branch != is_branch; });
  if (!call.has("name") && labels.size() == 1) return labels.front();
  std::vector<std::string> names;
  for (const auto& entry : labels) {
    if (names.emplace_back(entry.second.name) == call.text("name")) return entry;
  }
  const std::string vm_name = call.vms.name_of(vm);
  if (!call.has("name"))
    fail(Failure::usage, "say which {0}. 'vmctl {0} list {1}' shows them.", noun(is_branch), vm_name);
  fail("{1} has no {0} '{2}'.{3} 'vmctl {0} list {1}' shows them.", noun(is_branch), vm_name,
       call.text("name").substr(0, 100), suggestion(call.text("name"), names));
}

Json delete_label(Call& call, VmId vm, bool is_branch) {
  const auto [id, label] = chosen_label(call, vm, is_branch);
  if (is_branch)
    call.confirm(fmt::format("This deletes branch {} on every machine, with work that is nowhere else.", label.name));
  call.history.erase_label(vm, id, label.mark);
  call.spread_changes();
  return {{"name", call.vms.name_of(vm)}, {"deleted", label.name}};
}

Json describe_backups(const std::vector<Backup>& backups) {
  Json listed = Json::array();
  for (const Backup& backup : backups) {
    if (listed.empty() || listed.back()["name"] != backup.name)
      listed.push_back(
          {{"name", backup.name}, {"time", format_time(backup.point.mark.time)}, {"holders", Json::array()}});
    listed.back()["holders"].push_back(backup.vault_name);
  }
  return listed;
}

// Returns the name under which what the VM was is kept.
std::string rewind(Call& call, VmId vm, const std::string& to, bool keep_as_branch) {
  const ChosenPoint point(call, vm, to);
  call.guests.refresh(vm);
  confirm_losing_memory(call, vm);
  call.runs.take_idle(vm);
  call.blocks.fetch_all({vm, point.checkpoint()}, kEverywhere, call);
  call.runs.take_idle(vm);
  const Label kept{keep_as_branch, dated_name(call, vm, keep_as_branch ? "main" : "before-restore"), {}, false, {}};
  call.history.rewind(vm, point.checkpoint(), kept);
  return kept.name;
}

}  // namespace

Json snapshot_create(Call& call) {
  const VmId vm = call.vm();
  const std::string name = call.has("name") ? call.text("name") : dated_name(call, vm, "snapshot");
  require_valid_name("a snapshot", name);
  if (name.starts_with(kAutomaticPrefix))
    fail(Failure::usage, "names that begin with 'auto-' are for automatic checkpoints. Choose another.");
  const LabelId id = call.history.new_label_id();
  call.vaults.unpark(vm);
  if (call.vms.record_of(vm).term.primary == call.fleet.self()) {
    call.guests.snapshot(vm, id, name, call);
  } else {
    wire::Message message;
    message.mutable_snapshot()->set_vm(number(vm));
    message.mutable_snapshot()->set_id(number(id));
    message.mutable_snapshot()->set_name(name);
    call.vms.ask_primary(vm, message, 10min, call);
  }
  call.spread_changes();
  tell_of_diverted(call, call.store.current(vm));
  return {{"name", call.vms.name_of(vm)}, {"snapshot", name}};
}

Json snapshot_list(Call& call) {
  call.vaults.hear(call);
  if (const std::string name = call.text("vm"); call.vms.find(name) == VmId::none) {
    if (const std::vector<Backup> backups = call.vaults.backups_of_deleted(name); !backups.empty())
      return {{"name", name},
              {"snapshots", Json::array()},
              {"automatic", Json::array()},
              {"backups", describe_backups(backups)}};
  }
  const VmId vm = call.vm();
  const BlockLocations where = call.status.locate(vm);
  Json automatic = Json::array();
  for (const auto& [name, checkpoint] : call.history.automatic(vm)) {
    automatic.push_back({{"name", name}, {"time", format_time(checkpoint->time)}});
  }
  return {{"name", where.name},
          {"snapshots", describe_labels(where, false)},
          {"automatic", automatic},
          {"backups", describe_backups(call.vaults.backups(vm))}};
}

Json snapshot_restore(Call& call) {
  const VmId vm = call.vm();
  const bool is_no_label = call.text("name").starts_with(kAutomaticPrefix) ||
                           std::ranges::count(call.vaults.backups(vm), call.text("name"), &Backup::name) != 0;
  const std::string name = is_no_label ? call.text("name") : chosen_label(call, vm, false).second.name;
  const std::string kept = rewind(call, vm, name, false);
  call.spread_changes(vm);
  return {{"name", call.vms.name_of(vm)}, {"restored", name}, {"undo", kept}};
}

Json snapshot_delete(Call& call) {
  const VmId vm = call.vm();
  if (!call.history.erase_automatic(vm, call.text("name"))) return delete_label(call, vm, false);
  return {{"name", call.vms.name_of(vm)}, {"deleted", call.text("name")}};
}

Json branch_list(Call& call) {
  const BlockLocations where = call.status.locate(call.vm());
  for (const auto& [id, label] : where.record.live_labels()) {
    if (!label.is_new) continue;
    call.history.note_branch_seen(where.record.id, label.name);
    call.spread_changes();
  }
  return {{"name", where.name}, {"branches", describe_labels(where, true)}};
}

Json branch_adopt(Call& call) {
  const VmId vm = call.vm();
  const auto [id, label] = chosen_label(call, vm, true);
  const std::string kept = rewind(call, vm, label.name, true);
  // Peers have the new map before they let go of the blocks that it shares with the branch.
  call.spread_changes(vm);
  call.history.erase_label(vm, id, label.mark);
  call.spread_changes();
  return {{"name", call.vms.name_of(vm)}, {"adopted", label.name}, {"undo", kept}};
}

Json branch_delete(Call& call) { return delete_label(call, call.vm(), true); }

}  // namespace vmroam::commands
