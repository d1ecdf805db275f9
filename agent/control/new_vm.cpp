#include "agent/control/new_vm.hpp"

#include <nlohmann/json.hpp>

#include "common/text.hpp"

namespace vmroam {
namespace {

void require_free_name(Core& core, const std::string& name) {
  for (const VmRecord* record : core.catalog.vms()) {
    if (core.catalog.name_of(record->id) == name)
      fail("there is a VM named {} already. Choose another name, or run 'vmctl delete {}'.", name, name);
  }
  if (core.catalog.vms().size() >= kMaxVms)
    fail("the fleet has {} VMs, which is the limit. Delete one first.", kMaxVms);
}

}  // namespace

std::string new_name(Call& call, const char* argument) {
  std::string name = call.text(argument);
  require_valid_name("a VM", name);
  call.loop.call([&] { require_free_name(call.core, name); });
  return name;
}

NewVm::NewVm(Call& call, std::string name, const Layout& layout) : NewVm(call, std::move(name)) {
  call.core.store.open_head(id_, {}, layout);
}

NewVm::~NewVm() {
  if (!finished_) attempt([&] { call_.core.store.drop(id_); });
}

Json NewVm::finish(const std::map<LabelId, Label>& labels) {
  Core& core = call_.core;
  const CheckpointPtr first = core.store.close_head(id_, call_.loop.wall_time());
  core.store.sync();
  call_.loop.call([&] {
    require_free_name(core, name_);
    core.replication.introduce(id_, name_, labels);
    finished_ = true;
  });
  call_.settle(id_);
  Json disks = Json::array();
  for (const Volume& volume : first->layout().volumes) {
    if (volume.kind == VolumeKind::disk) disks.push_back({{"name", volume.name}, {"size_bytes", volume.size_bytes}});
  }
  return {{"name", name_}, {"disks", disks}};
}

}  // namespace vmroam
