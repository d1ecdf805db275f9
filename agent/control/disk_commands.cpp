// `vmctl disk`.
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/copy_in.hpp"
#include "agent/control/points.hpp"
#include "agent/hypervisor/changes.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam::commands {
namespace {

size_t count_disks(const Layout& layout) {
  return static_cast<size_t>(std::ranges::count(layout.volumes, VolumeKind::disk, &Volume::kind));
}

void require_stopped(Call& call, VmId vm) {
  call.guests.refresh(vm);
  if (const MachineId primary = call.runs.host_of_guest(vm); primary != MachineId::none)
    fail(Failure::in_use, "{0} is running on {1}. Stop it first: vmctl stop {0}", call.vms.name_of(vm),
         call.fleet.name_of(primary));
}

void publish(Call& call, VmId vm) {
  call.blocks.checkpoint(vm);
  call.guests.look_again();
  call.spread_changes(vm);
}

// Until the disk is whole, its volume counts as saved memory, which the next agent drops if this one should die.
void fill_disk(Call& call, VmId vm, const std::string& name, Sources& sources, const std::string& definition,
               const std::string& original, bool may_lose_memory) {
  const std::string run = call.disks.begin_filling(vm, original, may_lose_memory);
  const Outcome error = attempt([&] {
    Volume volume;
    call.disks.change_while_filling(vm, run, [&](Layout& layout) {
      volume = layout.put(name, VolumeKind::memory, round_up(sources.disks()[0].size_bytes, kSectorBytes));
    });
    copy_in(call, vm, {volume}, sources.disks(), [&] { call.disks.require_filling(vm, run); });
    sources.require_unchanged();
    call.disks.change_while_filling(vm, run, [&](Layout& layout) {
      if (layout.definition != original) fail("the definition has been changed meanwhile. Try again.");
      std::ranges::find(layout.volumes, name, &Volume::name)->kind = VolumeKind::disk;
      layout.definition = definition;
    });
  });
  call.disks.end_filling(vm, run);
  if (error && may_lose_memory)
    fail(error->failure(), "{} The VM's saved memory has been given up all the same.", error->what());
  if (error) throw Error(*error);
}

}  // namespace

Json disk_list(Call& call) {
  const VmId vm = call.vm();
  const CheckpointPtr current = call.store.current(vm);
  const Layout layout = (current ? current : call.blocks.fresh_checkpoint(vm, call))->layout();
  Json disks = Json::array();
  for (const Volume& volume : layout.volumes) {
    if (volume.kind == VolumeKind::disk)
      disks.push_back(
          {{"name", volume.name}, {"size_bytes", volume.size_bytes}, {"bus", bus_of(layout.definition, volume.name)}});
  }
  return {{"name", call.vms.name_of(vm)}, {"disks", disks}};
}

Json disk_add(Call& call) {
  const VmId vm = call.vm();
  if (call.has("size") == call.has("image"))
    fail(Failure::usage, "say what the disk is: --size 20G for an empty one, or --image FILE.");
  if (call.has("size") && (call.number("size") < kBlockBytes || call.number("size") > kMaxVolumeBytes))
    fail(Failure::usage, "--size must be between 4K and 16T. Write it like 40G.");
  require_stopped(call, vm);
  const std::string original = fresh_definition(call, vm);
  if (count_disks(call.blocks.fresh_checkpoint(vm, call)->layout()) >= kMaxDisks)
    fail("the VM has {} disks, which is the limit. Remove one first.", kMaxDisks);
  const bool may_lose_memory = confirm_losing_memory(call, vm);

  Json result = {{"name", call.vms.name_of(vm)}};
  with_sources(call, [&](Sources& sources) {
    if (call.has("image")) add_image(call, sources);
    if (sources.disks().size() > 1)
      fail("{} holds {} disks. Unpack it yourself, and add one at a time.", call.text("image"), sources.disks().size());
    const SourceDisk* image = sources.disks().empty() ? nullptr : sources.disks().data();
    const uint64_t sector_bytes = image != nullptr ? image->survey.sector_bytes : kSectorBytes;
    const uint64_t size_bytes = round_up(image != nullptr ? image->size_bytes : call.number("size"), kSectorBytes);
    const std::string name = call.has("disk") ? call.text("disk") : next_disk_name(original, sector_bytes);
    const std::string definition = with_disk(original, name, sector_bytes);
    call.host.require_no_worse(vm, definition, original);

    const std::lock_guard only_us(call.locks.of(vm));
    const auto add_empty = [&](Layout& layout) {
      layout.put(name, VolumeKind::disk, size_bytes);
      layout.definition = definition;
    };
    image != nullptr ? fill_disk(call, vm, name, sources, definition, original, may_lose_memory)
                     : call.disks.change_layout(vm, original, may_lose_memory, add_empty);
    result["disk"] = name;
    result["size_bytes"] = size_bytes;
  });
  publish(call, vm);
  return result;
}

Json disk_remove(Call& call) {
  const VmId vm = call.vm();
  require_stopped(call, vm);
  const std::string original = fresh_definition(call, vm);
  const Layout layout = call.blocks.fresh_checkpoint(vm, call)->layout();
  const Volume& disk = chosen_disk(call, layout);
  const std::string name = call.vms.name_of(vm);
  if (count_disks(layout) == 1)
    fail("{0} is the only disk of {1}. To delete the VM: vmctl delete {1}", disk.name, name);
  call.confirm(
      fmt::format("Disk {} of {}, {}, would be removed on all machines, with all that is on it. Snapshots keep it.",
                  disk.name, name, format_size(disk.size_bytes)));
  const bool may_lose_memory = confirm_losing_memory(call, vm);
  {
    const std::lock_guard only_us(call.locks.of(vm));
    call.disks.change_layout(vm, original, may_lose_memory, [&](Layout& changed) {
      std::erase_if(changed.volumes, [&](const Volume& volume) { return volume.name == disk.name; });
      changed.definition = without_disk(original, disk.name);
    });
  }
  publish(call, vm);
  return {{"name", name}, {"removed", disk.name}};
}

}  // namespace vmroam::commands
