// The commands that change what a VM is made of, and what it is called.
#include <cstring>
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/new_vm.hpp"
#include "agent/control/points.hpp"
#include "agent/hypervisor/changes.hpp"
#include "agent/hypervisor/device_rules.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/text.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam::commands {
namespace {

// libvirt passes over a misspelt element unless it checks its schema, which a sound domain may fail too.
void try_edit(Call& call, VmId vm, const std::string& definition, const std::string& original) {
  using Strictness = Hypervisor::Strictness;
  if (attempt([&] { call.host.abilities(); })) return;  // a machine with no libvirt cannot tell
  const std::vector<std::string> notices = call.host.try_definition(vm, definition);
  std::vector<std::string> known;
  attempt([&] { known = call.host.try_definition(vm, original); });
  const Outcome rejection = attempt([&] { call.host.try_definition(vm, definition, Strictness::strict); });
  if (rejection && !attempt([&] { call.host.try_definition(vm, original, Strictness::strict); }))
    fail("{}\nlibvirt would pass over a part of the edit. Check how its elements are spelt.", rejection->what());
  for (const std::string& text : notices) {
    if (std::ranges::count(known, text) == 0) call.notice(text);
  }
}

void rename_for_all(Call& call, VmId vm, const std::string& name) {
  call.vms.rename(vm, name);
  std::vector<std::string> unaware;
  for (const Member& machine : call.fleet.machines()) {
    if (::strverscmp(machine.version.c_str(), "0.3") < 0) unaware.push_back(machine.name);
  }
  if (!unaware.empty())
    call.notice(
        fmt::format("the VM keeps its old name on {} until vmroam is upgraded there.", joined(unaware, " and ")));
  call.guests.look_again();
  call.spread_changes(vm);
}

void change_cd_now(Call& call, VmId vm, const std::string& iso) {
  const MachineId primary = call.vms.record_of(vm).term.primary;
  wire::Message message;
  message.mutable_insert_cd()->set_vm(number(vm));
  message.mutable_insert_cd()->set_path(iso);
  primary == call.fleet.self() ? call.guests.insert_cd(vm, iso) : call.vms.ask_primary(vm, message, 30s, call);
}

}  // namespace

Json definition(Call& call) {
  const VmId vm = call.vm();
  return {{"definition", with_name(fresh_definition(call, vm), call.vms.name_of(vm))}};
}

Json edit(Call& call) {
  const VmId vm = call.vm();
  const std::string original = call.text("original");
  const std::string edited = check_edited(call.text("definition"), original);
  const bool changed = edited != original;
  Json result = {{"name", call.vms.name_of(vm)}, {"changed", changed}};
  if (!changed) return result;

  const std::string name(trimmed(name_in(edited)));
  const bool renames = name != trimmed(name_in(original));
  if (renames) call.vms.require_free_name(name);
  const std::string stored = fresh_definition(call, vm);
  if (with_name(stored, name_in(original)) != original)
    fail("the definition has been changed meanwhile. Edit it again.");
  const std::string definition = with_own_devices(edited, original, call.fleet.self());
  try_edit(call, vm, definition, original);
  call.vms.amend(vm, replacement(definition, stored), call);
  if (renames) rename_for_all(call, vm, name);
  for (const std::string& warning : obstacles_to_moving(definition)) call.notice(warning);
  call.guests.look_again();
  result["name"] = call.vms.name_of(vm);
  return result;
}

Json rename(Call& call) {
  const VmId vm = call.vm();
  const std::string old_name = call.vms.name_of(vm);
  if (call.text("name") != old_name) rename_for_all(call, vm, call.text("name"));
  return {{"name", call.vms.name_of(vm)}, {"old_name", old_name}};
}

void set_hardware(Call& call, VmId vm, Json& result) {
  const DesktopSpec spec = desktop_spec(call);
  const std::string original = fresh_definition(call, vm);
  std::string definition = original;
  if (call.has("memory")) definition = with_memory(definition, result["memory_bytes"] = spec.memory_bytes);
  if (call.has("cpus")) definition = with_cpus(definition, result["cpus"] = spec.cpus);
  const std::string iso = call.has("cdrom") ? spec.cdroms.at(0) : "";
  if (call.has("cdrom")) definition = with_cd(definition, iso);
  if (call.has("cdrom")) result["cdrom"] = iso.empty() ? Json() : Json(iso);
  call.host.require_no_worse(vm, definition, original);
  call.vms.amend(vm, replacement(definition, original), call);
  call.guests.look_again();

  const bool has_guest = call.runs.host_of_guest(vm) != MachineId::none;
  if (!has_guest && has_saved_memory(call.blocks.fresh_checkpoint(vm, call)->layout()))
    call.notice("the VM is suspended, and gets that when it next boots.");
  if (has_guest && (call.has("memory") || call.has("cpus")))
    call.notice("the guest is running, and gets its new memory or processors when it next boots.");
  if (!has_guest || !call.has("cdrom")) return;
  if (const Outcome error = attempt([&] { change_cd_now(call, vm, iso); }))
    fail(error->failure(), "the CD is set for the next boot, but the running guest's has not changed: {}",
         error->what());
}

}  // namespace vmroam::commands
