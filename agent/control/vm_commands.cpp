// The commands that attach, sync, reserve and set up a VM.
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/forcing.hpp"
#include "agent/control/new_vm.hpp"
#include "agent/control/points.hpp"
#include "common/text.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam::commands {
namespace {

Json describe_export(Call& call, VmId vm, const std::string& group, const Volume& disk) {
  const std::string name = export_name(group, disk.name);
  const std::string socket = call.paths.nbd_socket();
  return {{"name", call.vms.name_of(vm)},
          {"uri", fmt::format("nbd+unix:///{}?socket={}", percent_encoded(name), percent_encoded(socket))},
          {"socket", socket},
          {"export", name},
          {"disk", disk.name},
          {"size_bytes", disk.size_bytes}};
}

Json attach_read_only(Call& call, VmId vm) {
  const ChosenPoint point(call, vm, call.point());
  const Volume& disk = chosen_disk(call, point.checkpoint()->layout());
  if (!point.caveat().empty()) call.notice(point.caveat());
  call.history.announce_new_branches(vm, call);
  const std::string group = call.disks.attach_read_only(vm, point.checkpoint());
  call.spread_changes(vm);
  return describe_export(call, vm, group, disk);
}

void grow(Call& call, VmId vm) {
  const CheckpointPtr latest = call.blocks.fresh_checkpoint(vm, call);
  const Volume& disk = chosen_disk(call, latest->layout());
  if (call.number("size") == 0) fail(Failure::usage, "a disk can only grow. Write its new size, like 60G.");
  wire::Amend change;
  change.set_disk(disk.name);
  change.set_size_bytes(call.number("size"));
  change.set_forget_memory(change.size_bytes() > disk.size_bytes && confirm_losing_memory(call, vm));
  call.vms.amend(vm, change, call);
}

}  // namespace

Json attach(Call& call) {
  const VmId vm = call.vm();
  if (call.flag("read_only")) return attach_read_only(call, vm);
  if (!call.point().empty()) fail(Failure::usage, "a point in history cannot be written. Add --read-only.");
  if (const CheckpointPtr known = call.store.pinned(vm, kLatestPin)) chosen_disk(call, known->layout());

  std::string group;
  with_takeover(call, vm, [&] {
    group = call.disks.attachment(vm);
    if (!group.empty()) return;
    call.guests.refresh(vm);
    call.disks.await_current(vm, call);
    group = call.disks.attach(vm, confirm_losing_memory(call, vm));
  });
  call.spread_changes(vm);
  const CheckpointPtr current = call.store.pinned(vm, kLatestPin);
  if (!current) fail("the VM has been deleted.");
  return describe_export(call, vm, group, chosen_disk(call, current->layout()));
}

Json detach(Call& call) {
  const VmId vm = call.vm();
  if (!call.flag("force") && call.disks.has_clients(vm)) {
    call.confirm(fmt::format("A client is still connected to {}, and would be cut off.", call.vms.name_of(vm)),
                 Failure::in_use);
  }
  call.disks.detach(vm);
  call.spread_changes(vm);
  return {{"name", call.vms.name_of(vm)}};
}

Json sync(Call& call) {
  const VmId vm = call.vm();
  const MachineId vault = call.vaults.find(call.text("to"));
  const MachineId machine = vault != MachineId::none ? vault : call.has("to") ? call.peer("to") : call.fleet.self();
  call.blocks.require_full_replica(machine);
  const uint64_t total = machine == vault ? call.vaults.sync(vm, vault, call) : call.blocks.sync(vm, machine, call);
  tell_of_diverted(call, call.store.current(vm));
  call.spread_changes(vm);
  return {{"name", call.vms.name_of(vm)}, {"machine", call.fleet.name_of(machine)}, {"synced_bytes", total}};
}

Json offline(Call& call) {
  const VmId vm = call.vm();
  call.blocks.require_full_replica(call.fleet.self());
  call.guests.refresh(vm);
  // First, so that nobody takes it back while the rest comes.
  const bool was_reserved = call.runs.reserve(vm);
  if (const Outcome error = attempt([&] { call.blocks.sync(vm, call.fleet.self(), call); })) {
    call.runs.restore_reservation(vm, was_reserved);
    throw Error(*error);
  }
  call.spread_changes(vm);
  return {{"name", call.vms.name_of(vm)}, {"reserved_for", call.fleet.name_of(call.fleet.self())}};
}

Json online(Call& call) {
  const VmId vm = call.vm();
  wire::Amend change;
  change.set_end_reservation(true);
  if (call.vms.record_of(vm).is_reserved()) call.vms.amend(vm, change, call);
  return {{"name", call.vms.name_of(vm)}};
}

Json set(Call& call) {
  const VmId vm = call.vm();
  const std::string protection = lowercase(call.text("protection"));
  const bool sets_hardware = call.has("memory") || call.has("cpus") || call.has("cdrom");
  if (call.has("protection") ? protection != "local" && protection != "peer" : !call.has("size") && !sets_hardware) {
    fail(Failure::usage,
         "say what to set: --memory, --cpus, --cdrom, --size, --protection local or --protection peer.");
  }
  if (call.has("disk") && !call.has("size"))
    call.notice("--disk goes with --size. Protection is for all of a VM's disks.");
  Json result = {{"name", call.vms.name_of(vm)}};
  if (sets_hardware) desktop_spec(call);  // a mistake is named before anything changes
  if (call.has("size")) {
    grow(call, vm);
    result["size_bytes"] = round_up(call.number("size"), kSectorBytes);
  }
  if (sets_hardware) set_hardware(call, vm, result);
  if (call.has("protection")) {
    call.vms.set_peer_protection(vm, protection == "peer");
    call.spread_changes(vm);
  }
  result["protection"] = call.vms.record_of(vm).settings.peer_protection ? "peer" : "local";
  return result;
}

}  // namespace vmroam::commands
