// `vmctl disk`.
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/copy_in.hpp"
#include "agent/api/readable_point.hpp"
#include "agent/hypervisor/changes.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam::commands {
namespace {

size_t count_disks(const Layout& layout) {
  return static_cast<size_t>(std::ranges::count(layout.volumes, VolumeKind::disk, &Volume::kind));
}

// Makes this machine the primary, and calls `change` on the loop with the VM not in use. The caller has the VM's lock.
void with_idle_vm(Call& call, VmId vm, const std::string& definition, bool may_lose_memory, const Task& change) {
  call.host.acquire(vm, {}, [&] {
    call.core.runs.vacate(vm);
    if (!may_lose_memory) require_no_memory(call.core, vm);
    if (call.core.store.pinned(vm, kLatestPin)->layout().definition != definition)
      fail("the definition has been changed meanwhile. Try again.");
    change();
  });
}

void require_stopped(Call& call, VmId vm) {
  call.guests.refresh(vm);
  if (const MachineId primary = call.host.host_of_guest(vm); primary != MachineId::none)
    fail(Failure::in_use, "{0} is running on {1}. Stop it first: vmctl stop {0}", call.host.name_of(vm),
         call.host.name_of(primary));
}

void publish(Call& call, VmId vm) {
  call.host.checkpoint(vm);
  call.guests.poke();
  call.settle(vm);
}

// Until the disk is whole, its volume counts as saved memory, which the next agent drops if this one should die.
void fill_disk(Call& call, VmId vm, const std::string& name, Sources& sources, const std::string& definition,
               const std::string& original, bool may_lose_memory) {
  Core& core = call.core;
  std::string group;
  Volume volume;
  const auto is_ours = [&] { return core.runs.find(vm) != nullptr && core.runs.find(vm)->group == group; };
  const auto require_ours = [&] {
    if (!is_ours())
      fail(Failure::in_use, "the VM was taken for other work meanwhile, so it has not got the disk. Try again.");
  };
  const Outcome error = attempt([&] {
    with_idle_vm(call, vm, original, may_lose_memory, [&] {
      group = core.runs.begin_own(vm).group;
      core.runs.change_layout(vm, [&](Layout& layout) {
        volume = layout.put(name, VolumeKind::memory, round_up(sources.disks()[0].size_bytes, kSectorBytes));
      });
    });
    copy_in(call, vm, {volume}, sources.disks(), [&] { call.loop.call(require_ours); });
    sources.require_unchanged();
    call.loop.call([&] {
      require_ours();
      core.runs.change_layout(vm, [&](Layout& layout) {
        if (layout.definition != original) fail("the definition has been changed meanwhile. Try again.");
        std::ranges::find(layout.volumes, name, &Volume::name)->kind = VolumeKind::disk;
        layout.definition = definition;
      });
    });
  });
  call.loop.call([&] {
    if (!is_ours()) return;
    attempt([&] { core.runs.change_layout(vm, remove_memory); });
    core.runs.end(vm);
  });
  if (error && may_lose_memory && !group.empty())
    fail(error->failure(), "{} The VM's saved memory has been given up all the same.", error->what());
  if (error) throw Error(*error);
}

}  // namespace

Json disk_list(Call& call) {
  const VmId vm = call.vm();
  const CheckpointPtr current = call.core.store.current(vm);
  const Layout layout = (current ? current : fresh_checkpoint(call, vm))->layout();
  Json disks = Json::array();
  for (const Volume& volume : layout.volumes) {
    if (volume.kind == VolumeKind::disk)
      disks.push_back(
          {{"name", volume.name}, {"size_bytes", volume.size_bytes}, {"bus", bus_of(layout.definition, volume.name)}});
  }
  return {{"name", call.host.name_of(vm)}, {"disks", disks}};
}

Json disk_add(Call& call) {
  const VmId vm = call.vm();
  if (call.has("size") == call.has("image"))
    fail(Failure::usage, "say what the disk is: --size 20G for an empty one, or --image FILE.");
  if (call.has("size") && (call.number("size") < kBlockBytes || call.number("size") > kMaxVolumeBytes))
    fail(Failure::usage, "--size must be between 4K and 16T. Write it like 40G.");
  require_stopped(call, vm);
  const std::string original = fresh_definition(call, vm);
  if (count_disks(fresh_checkpoint(call, vm)->layout()) >= kMaxDisks)
    fail("the VM has {} disks, which is the limit. Remove one first.", kMaxDisks);
  const bool may_lose_memory = confirm_losing_memory(call, vm);

  Json result = {{"name", call.host.name_of(vm)}};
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

    const std::lock_guard only_us(call.host.mutex_of(vm));
    const auto add_empty = [&](Layout& layout) {
      remove_memory(layout);
      layout.put(name, VolumeKind::disk, size_bytes);
      layout.definition = definition;
    };
    image != nullptr
        ? fill_disk(call, vm, name, sources, definition, original, may_lose_memory)
        : with_idle_vm(call, vm, original, may_lose_memory, [&] { call.core.runs.change_layout(vm, add_empty); });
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
  const Layout layout = fresh_checkpoint(call, vm)->layout();
  const Volume& disk = chosen_disk(call, layout);
  const std::string name = call.host.name_of(vm);
  if (count_disks(layout) == 1)
    fail("{0} is the only disk of {1}. To delete the VM: vmctl delete {1}", disk.name, name);
  call.confirm(
      fmt::format("Disk {} of {}, {}, would be removed on all machines, with all that is on it. Snapshots keep it.",
                  disk.name, name, format_size(disk.size_bytes)));
  const bool may_lose_memory = confirm_losing_memory(call, vm);
  {
    const std::lock_guard only_us(call.host.mutex_of(vm));
    with_idle_vm(call, vm, original, may_lose_memory, [&] {
      call.core.runs.change_layout(vm, [&](Layout& changed) {
        remove_memory(changed);
        std::erase_if(changed.volumes, [&](const Volume& volume) { return volume.name == disk.name; });
        changed.definition = without_disk(original, disk.name);
      });
    });
  }
  publish(call, vm);
  return {{"name", name}, {"removed", disk.name}};
}

}  // namespace vmroam::commands
