// The commands that start, move and stop a guest.
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/forcing.hpp"
#include "agent/control/points.hpp"
#include "agent/hypervisor/unreplicated_writes.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam::commands {
namespace {

constexpr Duration kShutdownTimeout = 2min;
// A guest that is still booting does not hear the button.
constexpr Duration kPressAgain = 3s;
constexpr Duration kSuspendTimeout = 30min;

bool await_stopped(Call& call, VmId vm, MachineId primary, Duration timeout) {
  for (const Instant deadline = real_now() + timeout; real_now() < deadline;) {
    if (call.runs.await_stopped(vm, primary, 200ms, call)) return call.vms.record_of(vm).term.primary == primary;
    call.progress("waiting for the guest to shut down", 0, 0);
  }
  return false;
}

void stop_wherever(Call& call, VmId vm, bool force) {
  wire::Message message;
  message.mutable_stop()->set_vm(number(vm));
  message.mutable_stop()->set_force(force);
  for (const Instant deadline = real_now() + kShutdownTimeout; real_now() < deadline;) {
    if (call.vaults.is_parked(vm) && !call.runs.run_of(vm)) return;
    const MachineId primary = call.vms.record_of(vm).term.primary;
    // A guest that is stuck in a move can be here though the VM is not.
    const bool stuck_here = force && primary != call.fleet.self() && call.runs.run_of(vm);
    if (primary == call.fleet.self() || stuck_here) call.guests.stop(vm, force);
    if (stuck_here) return;
    if (primary != call.fleet.self()) call.vms.ask_primary(vm, message, 30s, call);
    if (await_stopped(call, vm, primary, kPressAgain)) return;
  }
  const std::string name = call.vms.name_of(vm);
  fail("{} has not shut down within two minutes. Shut it down from inside, or pull its plug: vmctl stop {} --force",
       name, name);
}

// As by a client of `attach`, or by an older release, which boots without asking.
bool is_written_since_diversion(const Store& store, const View& view) {
  constexpr size_t kExtentsAtOnce = 4096;
  const Layout& layout = view.checkpoint->layout();
  for (const auto& [disk, since] : starts_of_diversions(layout.definition)) {
    const Volume* volume = layout.find(disk);
    for (SectorRange rest = volume != nullptr ? volume->range() : SectorRange(); !rest.empty();) {
      for (const Extent& extent : store.extents(view, rest, kExtentsAtOnce)) {
        if (extent.value.sequence > since) return true;
        rest.start = extent.range.end;
      }
    }
  }
  return false;
}

// Returns false if no work is missing from the VM's disks.
bool confirm_losing_diverted(Call& call, VmId vm) {
  const CheckpointPtr current = call.store.current(vm);
  const std::string missing = current ? describe_diversions(current->layout().definition) : "";
  if (missing.empty()) return false;
  const char* advice = is_written_since_diversion(call.store, {vm, current})
                           ? "The disk has been written since. If that was no merge of them, they do not fit it any "
                             "more, and a merge would damage it."
                           : "'An external snapshot' in vmroam's recovery.md says how to merge them first.";
  call.confirm(fmt::format("{} would boot without some of its work: {} {}", call.vms.name_of(vm), missing, advice));
  return true;
}

// A boot may find out only once the VM is here that work is missing.
Guests::Started start_asking(Call& call, VmId vm, Guests::GiveUp give_up, bool may_lose_diverted) {
  Guests::Started started;
  const Outcome error = attempt([&] { started = call.guests.start(vm, give_up, call); });
  if (!error) return started;
  if (error->system_error() != kWritesDiverted || !(may_lose_diverted || confirm_losing_diverted(call, vm)))
    throw Error(*error);
  const std::string definition = fresh_definition(call, vm);
  call.vms.amend(vm, replacement(without_diversions(definition), definition), call);
  return call.guests.start(vm, give_up, call);
}

}  // namespace

Json resume(Call& call) {
  const VmId vm = call.vm();
  call.host.fresh_abilities();  // before anything is done to a VM that could not run here
  Guests::GiveUp give_up = call.flag("cold") ? Guests::GiveUp::memory : Guests::GiveUp::nothing;
  if (call.flag("new_firmware")) {
    call.confirm(
        fmt::format("{} will be shut down, and boot with blank UEFI variables. Its saved memory, its boot entries and "
                    "any Secure Boot keys that you added will be gone, and BitLocker will ask for its recovery key.",
                    call.vms.name_of(vm)));
    give_up = Guests::GiveUp::uefi_variables;
  }
  const bool may_lose_diverted = give_up != Guests::GiveUp::nothing && confirm_losing_diverted(call, vm);
  Guests::Started started;
  with_takeover(call, vm, [&] {
    if (give_up != Guests::GiveUp::nothing) {
      call.runs.require_unreserved(vm);
      stop_wherever(call, vm, false);
    }
    started = start_asking(call, vm, give_up, may_lose_diverted);
  });
  if (!started.running) call.notice("the guest was paused, and still is. 'vmctl resume' again lets it go on.");
  std::string failure;
  attempt([&] { failure = call.restore_trial.run(RestoreTrial::Repeat::if_changed); });
  if (!failure.empty()) call.notice(failure + " Shut the guest down before you switch this machine off.");
  call.spread_changes(vm);
  return {{"name", call.vms.name_of(vm)},
          {"state", started.running ? "running" : "paused"},
          {"primary", call.fleet.name_of(call.fleet.self())},
          {"domain", started.domain},
          {"libvirt_uri", call.hypervisor.uri()}};
}

Json suspend(Call& call) {
  const VmId vm = call.vm();
  const MachineId primary = call.vms.record_of(vm).term.primary;
  if (call.vaults.is_parked(vm)) {
    if (!has_saved_memory(call.blocks.fresh_checkpoint(vm, call)->layout()))
      fail("{0} is not running. Start it: vmctl resume {0}", call.vms.name_of(vm));
  } else if (primary == call.fleet.self()) {
    const std::string failure = call.runs.run_of(vm) ? call.restore_trial.run(RestoreTrial::Repeat::if_failed) : "";
    if (!failure.empty()) call.confirm(failure + " Only another machine could bring the guest's open windows back.");
    call.guests.suspend(vm, call);
  } else {
    wire::Message message;
    message.mutable_suspend()->set_vm(number(vm));
    call.vms.ask_primary(vm, message, kSuspendTimeout, call);
  }
  await_stopped(call, vm, primary, kPressAgain);
  call.blocks.await_newest_map(vm, call);
  call.spread_changes(vm);
  return {{"name", call.vms.name_of(vm)}, {"state", "suspended"}};
}

Json stop(Call& call) {
  const VmId vm = call.vm();
  const bool only_here =
      call.flag("force") && call.runs.run_of(vm) && call.vms.record_of(vm).term.primary != call.fleet.self();
  stop_wherever(call, vm, call.flag("force"));
  if (only_here)
    call.notice(
        "the guest that was left on this machine has been ended. The VM itself is elsewhere, and is not touched.");
  if (!only_here && has_saved_memory(call.blocks.fresh_checkpoint(vm, call)->layout())) {
    const std::string name = call.vms.name_of(vm);
    if (!call.flag("force"))
      fail("{0} is suspended. Resume it to shut it down, or give up its saved memory: vmctl stop {0} --force", name);
    wire::Amend change;
    change.set_forget_memory(true);
    call.vms.amend(vm, change, call);
  }
  call.spread_changes(vm);
  return {{"name", call.vms.name_of(vm)}, {"state", "stopped"}};
}

Json hook(Call& call) {
  call.listed_domains.admit(VmId{call.number("id")}, call.text("run"));
  call.guests.look_again();
  return Json::object();
}

}  // namespace vmroam::commands
