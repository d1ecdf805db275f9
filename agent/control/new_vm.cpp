#include "agent/control/new_vm.hpp"

#include <nlohmann/json.hpp>

#include "common/text.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kMinMemoryBytes = 32 * kMiB;
constexpr uint64_t kMaxCpus = 255;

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

DesktopSpec desktop_spec(Call& call, DesktopSpec base) {
  const uint64_t memory = call.number("memory", base.memory_bytes != 0 ? base.memory_bytes : 4 * kGiB);
  const uint64_t cpus = call.number("cpus", base.cpus != 0 ? base.cpus : 2);
  const std::string bus = lowercase(call.text("bus"));
  if (memory < kMinMemoryBytes || memory > kTiB)
    fail(Failure::usage, "--memory must be between 32M and 1T. Write it like 4G.");
  if (cpus < 1 || cpus > kMaxCpus) fail(Failure::usage, "--cpus must be between 1 and {}.", kMaxCpus);
  if (call.has("bus") && bus != "virtio" && bus != "sata") fail(Failure::usage, "--bus must be virtio or sata.");
  if (call.has("cdrom") && ::access(call.text("cdrom").c_str(), R_OK) != 0) fail_system("read", call.text("cdrom"));
  for (DesktopSpec::Disk& disk : base.disks) disk.sata = call.has("bus") ? bus == "sata" : disk.sata;
  return {memory,
          static_cast<unsigned>(cpus),
          call.text("cdrom"),
          base.uefi || call.flag("uefi"),
          base.tpm || call.flag("tpm"),
          std::move(base.disks)};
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
