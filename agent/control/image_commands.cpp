// The commands that make a new VM.
#include <filesystem>
#include <future>
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/image.hpp"
#include "agent/control/new_vm.hpp"
#include "agent/control/points.hpp"
#include "agent/guests/firmware.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam::commands {
namespace {

namespace fs = std::filesystem;

constexpr uint64_t kMinMemoryBytes = 32 * kMiB;
constexpr uint64_t kMaxCpus = 255;
constexpr uint64_t kSyncStepBytes = 16 * kMiB;

DesktopSpec desktop_spec(Call& call) {
  const uint64_t memory = call.number("memory", 4 * kGiB);
  const uint64_t cpus = call.number("cpus", 2);
  if (memory < kMinMemoryBytes || memory > kTiB)
    fail(Failure::usage, "--memory must be between 32M and 1T. Write it like 4G.");
  if (cpus < 1 || cpus > kMaxCpus) fail(Failure::usage, "--cpus must be between 1 and {}.", kMaxCpus);
  if (call.has("cdrom") && ::access(call.text("cdrom").c_str(), R_OK) != 0) fail_system("read", call.text("cdrom"));
  return {memory, static_cast<unsigned>(cpus), call.text("cdrom"), call.flag("uefi"), call.flag("tpm")};
}

// Blocks of zeroes take no space.
void write_sparsely(Store& store, VmId vm, Sector start, ByteView data) {
  Bytes padded;
  if (data.size() % kSectorBytes != 0) {
    padded.assign(data.begin(), data.end());
    padded.resize(round_up(data.size(), kSectorBytes));
    data = padded;
  }
  const SectorRange whole{start, start + sectors_for(data.size())};
  SectorRange run{start, start};
  for_each_aligned(whole, kBlockSectors, [&](SectorRange block) {
    const bool zero = is_all_zeroes(slice(data, whole, block));
    if (!zero) run.end = block.end;
    if (!zero && block.end != whole.end) return;
    if (!run.empty()) store.write(vm, run, slice(data, whole, run));
    run = {block.end, block.end};
  });
}

Adoption adoption_of(Call& call, const std::string& name) {
  if (call.has("image"))
    return {desktop_definition(name, desktop_spec(call)),
            {{kFirstDisk, call.text("image"), call.text("format")}},
            "",
            "",
            false};
  if (call.has("domain"))
    return adopt_domain(call.host.hypervisor.stopped_domain(call.text("domain")), name, "/", true);
  const std::string path = call.text("xml");
  const std::string text = read_whole_file(path, 2 * kMaxDefinitionBytes);
  try {
    return adopt_domain(text, name, fs::path(path).parent_path(), false);
  } catch (const Error& error) {
    fail("{}: {}", path, error.what());
  }
}

// Where libvirt keeps the state of a domain's emulated TPM, if it has ever run.
std::optional<std::string> tpm_state_of(Call& call, const std::string& uuid) {
  const std::string session = user_folder("XDG_CONFIG_HOME", ".config");
  const bool system = call.host.hypervisor.uri().find("/system") != std::string::npos;
  const std::string path =
      fmt::format("{}/swtpm/{}/tpm2/tpm2-00.permall", system ? "/var/lib/libvirt" : session + "/libvirt/qemu", uuid);
  if (::access(path.c_str(), F_OK) != 0 && errno == ENOENT) return std::nullopt;
  return path;
}

void copy_firmware(Call& call, VmId vm, const Adoption& adoption) {
  const auto copy = [&](const std::string& volume, const std::string& path) {
    call.core.store.put_volume(vm, volume, VolumeKind::firmware, bytes_of(read_whole_file(path, kMaxFirmwareBytes)));
  };
  // A domain that never ran has no variables yet.
  if (!adoption.nvram_file.empty() && (::access(adoption.nvram_file.c_str(), F_OK) == 0 || errno != ENOENT))
    copy(kNvramVolume, adoption.nvram_file);
  if (!adoption.has_tpm) return;
  if (const auto state = tpm_state_of(call, adoption.uuid)) return copy(kTpmVolume, *state);
  call.notice(
      "no state was found for the domain's TPM, so it gets a new one. Keep any BitLocker recovery key at hand.");
}

}  // namespace

Json create(Call& call) {
  const std::string name = new_name(call);
  const uint64_t size = call.number("size");
  if (size < kBlockBytes || size > kMaxVolumeBytes)
    fail(Failure::usage, "--size must be between 4K and 16T. Write it like 40G.");
  Layout layout{desktop_definition(name, desktop_spec(call)), {}};
  layout.put(kFirstDisk, VolumeKind::disk, round_up(size, kSectorBytes));
  return NewVm(call, name, layout).finish();
}

Json import_vm(Call& call) {
  const std::string name = new_name(call);
  const Adoption adoption = adoption_of(call, name);
  for (const std::string& warning : obstacles_to_moving(adoption.definition)) call.notice(warning);

  Layout layout{adoption.definition, {}};
  std::vector<std::pair<Image, std::vector<Image::Stretch>>> sources;
  uint64_t total = 0;
  for (const DiskSource& disk : adoption.disks) {
    const bool in_pool = disk.location.starts_with(kPoolPrefix);
    Image image = Image::open(
        in_pool ? call.host.hypervisor.path_of_volume(disk.location.substr(kPoolPrefix.size())) : disk.location,
        disk.format);
    if (image.size_bytes() == 0) fail("{} is empty. To make a new disk, use 'vmctl create'.", disk.location);
    layout.put(disk.name, VolumeKind::disk, round_up(image.size_bytes(), kSectorBytes));
    std::vector<Image::Stretch> data = image.data();
    for (const Image::Stretch& stretch : data) total += stretch.length;
    sources.emplace_back(std::move(image), std::move(data));
  }

  NewVm vm(call, name, layout);
  copy_firmware(call, vm.id(), adoption);
  uint64_t done = 0;
  std::future<void> syncing;  // the disk works while we do
  for (size_t index = 0; index < sources.size(); ++index) {
    sources[index].first.read(sources[index].second, [&](uint64_t offset, ByteView data) {
      write_sparsely(call.core.store, vm.id(), layout.volumes[index].range().start + offset / kSectorBytes, data);
      call.progress("importing", done += data.size(), total);
      if (done % kSyncStepBytes < data.size() &&
          (!syncing.valid() || syncing.wait_for(0s) == std::future_status::ready))
        syncing = std::async(std::launch::async, [&] { call.core.store.sync(); });
    });
  }
  sources.clear();
  return vm.finish();
}

Json clone(Call& call) {
  const VmId original = call.vm();
  const std::string name = new_name(call, "name");
  const ReadablePoint point(call, original, call.point());
  if (point.is_outdated()) call.confirm(point.caveat(), Failure::unreachable);
  if (!point.caveat().empty()) call.notice(point.caveat());
  Layout layout = point.checkpoint()->layout();
  layout.definition = cloned_definition(layout.definition, name);
  NewVm vm(call, name);
  call.core.store.graft(vm.id(), {}, *point.checkpoint(), layout, call.loop.wall_time());
  return vm.finish();
}

}  // namespace vmroam::commands
