// The commands that make a new VM of nothing, or of another.
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/new_vm.hpp"
#include "agent/control/points.hpp"

namespace vmroam::commands {

Json create(Call& call) {
  const std::string name = new_name(call);
  const uint64_t size = call.number("size");
  if (size < kBlockBytes || size > kMaxVolumeBytes)
    fail(Failure::usage, "--size must be between 4K and 16T. Write it like 40G.");
  const DesktopSpec spec = desktop_spec(call);
  Layout layout{desktop_definition(name, spec), {}};
  layout.put(spec.disk_name(0), VolumeKind::disk, round_up(size, kSectorBytes));
  return NewVm(call, name, layout).finish();
}

Json clone(Call& call) {
  const VmId original = call.vm();
  const std::string name = new_name(call, "name");
  const ChosenPoint point(call, original, call.point());
  if (point.is_outdated()) call.confirm(point.caveat(), Failure::unreachable);
  if (!point.caveat().empty()) call.notice(point.caveat());
  Layout layout = point.checkpoint()->layout();
  layout.definition = cloned_definition(layout.definition, name);
  NewVm vm(call, name);
  call.store.copy_checkpoint(vm.id(), {}, *point.checkpoint(), layout, real_wall_time());
  return vm.finish();
}

}  // namespace vmroam::commands
