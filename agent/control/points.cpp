#include "agent/control/points.hpp"

#include "agent/memory/saved_memory.hpp"
#include "common/text.hpp"

namespace vmroam {

const Volume& chosen_disk(Call& call, const Layout& layout) {
  std::vector<std::string> names;
  for (const Volume& volume : layout.volumes) {
    if (volume.kind != VolumeKind::disk) continue;
    if (!call.has("disk") || volume.name == call.text("disk")) return volume;
    names.push_back(volume.name);
  }
  fail("the VM has no disk '{}'. It has {}.", call.text("disk").substr(0, 100), joined(names));
}

bool confirm_losing_memory(Call& call, VmId vm) {
  const CheckpointPtr latest = call.store.pinned(vm, kLatestPin);
  if (!latest || !has_saved_memory(latest->layout())) return false;
  call.confirm(fmt::format("{} is suspended, and would lose its saved memory and all that is open in it.",
                           call.vms.name_of(vm)));
  return true;
}

void tell_of_diverted(Call& call, const CheckpointPtr& checkpoint) {
  const std::string missing = checkpoint ? describe_diversions(checkpoint->layout().definition) : "";
  if (!missing.empty()) call.notice(missing);
}

std::string fresh_definition(Call& call, VmId vm) {
  call.blocks.await_newest_map(vm, call);
  if (const std::unique_lock only_us(call.locks.of(vm), 1s); only_us)
    attempt([&] { call.listed_domains.adopt_changes(vm); });  // there may be no libvirt here
  return call.blocks.fresh_checkpoint(vm, call)->layout().definition;
}

}  // namespace vmroam
