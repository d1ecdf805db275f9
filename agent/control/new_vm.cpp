#include "agent/control/new_vm.hpp"

#include <filesystem>
#include <nlohmann/json.hpp>

#include "common/text.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kMinMemoryBytes = 32 * kMiB;
constexpr uint64_t kMaxCpus = 255;
constexpr size_t kMaxCdDrives = 4;

// Windows 11 installs on nothing less.
void fit_to_windows(Call& call, DesktopSpec& spec) {
  spec.windows = spec.uefi = spec.tpm = true;
  if (!call.has("bus")) spec.disks.at(0).sata = true;
  spec.cdroms.resize(std::max<size_t>(spec.cdroms.size(), 2));
  if (spec.memory_bytes < 4 * kGiB || spec.cpus < 2 || call.number("size") < 64 * kGiB)
    call.notice("the installer of Windows 11 asks for at least --size 64G, --memory 4G and --cpus 2.");
}

}  // namespace

std::string new_name(Call& call, const char* argument) {
  std::string name = call.text(argument);
  call.vms.require_room_for(name);
  return name;
}

DesktopSpec desktop_spec(Call& call, DesktopSpec base) {
  const uint64_t memory = call.number("memory", base.memory_bytes != 0 ? base.memory_bytes : 4 * kGiB);
  const uint64_t cpus = call.number("cpus", base.cpus != 0 ? base.cpus : 2);
  const std::string bus = lowercase(call.text("bus"));
  const std::string os = lowercase(call.text("os"));
  if (memory < kMinMemoryBytes || memory > kTiB)
    fail(Failure::usage, "--memory must be between 32M and 1T. Write it like 4G.");
  if (cpus < 1 || cpus > kMaxCpus) fail(Failure::usage, "--cpus must be between 1 and {}.", kMaxCpus);
  if (call.has("bus") && bus != "virtio" && bus != "sata") fail(Failure::usage, "--bus must be virtio or sata.");
  if (call.has("os") && os != "linux" && os != "windows") fail(Failure::usage, "--os must be linux or windows.");
  const std::vector<std::string> cdroms = call.texts("cdrom");
  if (cdroms.size() > kMaxCdDrives) fail(Failure::usage, "--cdrom can be given at most {} times.", kMaxCdDrives);
  for (const std::string& iso : cdroms) {
    if (std::error_code none; std::filesystem::is_directory(iso, none)) fail("{} is a folder. Name an ISO image.", iso);
    if (!iso.empty() && ::access(iso.c_str(), R_OK) != 0) fail_system("read", iso);
  }
  for (DesktopSpec::Disk& disk : base.disks) disk.sata = call.has("bus") ? bus == "sata" : disk.sata;
  DesktopSpec spec{memory,
                   static_cast<unsigned>(cpus),
                   cdroms,
                   base.uefi || call.flag("uefi"),
                   base.tpm || call.flag("tpm"),
                   std::move(base.disks)};
  if (os == "windows") fit_to_windows(call, spec);
  return spec;
}

NewVm::NewVm(Call& call, std::string name, const Layout& layout) : NewVm(call, std::move(name)) {
  call.store.open_head(id_, {}, layout);
}

NewVm::~NewVm() {
  if (!finished_) attempt([&] { call_.store.drop(id_); });
}

Json NewVm::finish(const std::map<LabelId, Label>& labels) {
  const CheckpointPtr first = call_.store.close_head(id_, real_wall_time());
  call_.store.sync();
  call_.vms.introduce(id_, name_, labels);
  finished_ = true;
  call_.spread_changes(id_);
  Json disks = Json::array();
  for (const Volume& volume : first->layout().volumes) {
    if (volume.kind == VolumeKind::disk) disks.push_back({{"name", volume.name}, {"size_bytes", volume.size_bytes}});
  }
  return {{"name", name_}, {"disks", disks}};
}

}  // namespace vmroam
