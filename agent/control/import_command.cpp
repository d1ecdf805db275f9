// `vmctl import`.
#include <filesystem>
#include <future>
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/new_vm.hpp"
#include "agent/guests/firmware.hpp"
#include "agent/importing/hardware.hpp"
#include "agent/importing/sources.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam::commands {
namespace {

constexpr uint64_t kSyncStepBytes = 16 * kMiB;
// Running guests must not find the disk full because an archive is being unpacked.
constexpr uint64_t kSpareWhileUnpackingBytes = 64 * kMiB;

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

Adoption adopt_image(Call& call, const std::string& name, Sources& sources) {
  desktop_spec(call);  // a mistake in the options is named before the long work
  sources.add_named(call.text("image"), call.text("format"));
  DesktopSpec spec = desktop_spec(call, sources.appliance() ? desktop_of(*sources.appliance()) : DesktopSpec());
  for (const std::string& notice : fit_to_disks(spec, sources, call.has("bus"))) call.notice(notice);
  Adoption adoption{desktop_definition(name, spec), {}, "", "", false};
  for (size_t index = 0; index < spec.disks.size(); ++index) adoption.disks.emplace_back().name = spec.disk_name(index);
  return adoption;
}

Adoption adopt_xml(Call& call, const std::string& name, Sources& sources) {
  Adoption adoption;
  if (call.has("domain")) {
    adoption = adopt_domain(call.host.hypervisor.stopped_domain(call.text("domain")), name, "/", true);
  } else {
    const std::filesystem::path path = call.text("xml");
    const std::string text = read_whole_file(path, 2 * kMaxDefinitionBytes);
    if (const Outcome error = attempt([&] { adoption = adopt_domain(text, name, path.parent_path(), false); }))
      fail("{}: {}", path.string(), error->what());
  }
  for (const std::string& warning : obstacles_to_moving(adoption.definition)) call.notice(warning);
  const auto find_in_pool = [&](std::string& location) {
    if (location.starts_with(kPoolPrefix))
      location = call.host.hypervisor.path_of_volume(location.substr(kPoolPrefix.size()));
  };
  for (DiskSource& disk : adoption.disks) {
    find_in_pool(disk.location);
    find_in_pool(disk.data_file);
    for (DiskSource::Backing& backing : disk.backing) find_in_pool(backing.path);
    sources.add_from_domain(disk);
  }
  return adoption;
}

void copy_disks(Call& call, VmId vm, const Layout& layout, const std::vector<SourceDisk>& disks) {
  std::vector<std::vector<Image::Stretch>> stretches;
  uint64_t total = 0;
  for (const SourceDisk& disk : disks) {
    stretches.push_back(disk.image ? disk.image->data() : std::vector<Image::Stretch>());
    for (const Image::Stretch& stretch : stretches.back()) total += stretch.length;
  }
  uint64_t done = 0;
  std::future<void> syncing;  // the disk works while we do
  for (size_t index = 0; index < disks.size(); ++index) {
    if (!disks[index].image) continue;
    disks[index].image->read(stretches[index], [&](uint64_t offset, ByteView data) {
      write_sparsely(call.core.store, vm, layout.volumes[index].range().start + offset / kSectorBytes, data);
      call.progress("importing", done += data.size(), total);
      if (done % kSyncStepBytes < data.size() &&
          (!syncing.valid() || syncing.wait_for(0s) == std::future_status::ready))
        syncing = std::async(std::launch::async, [&] { call.core.store.sync(); });
    });
  }
}

}  // namespace

Json import_vm(Call& call) {
  const std::string name = new_name(call);
  const auto unpacking = [&](uint64_t done, uint64_t total) {
    if (call.core.store.free_bytes() < kSpareWhileUnpackingBytes)
      fail("there is no room in {} to unpack {}. Make room there, or unpack it yourself on another drive.",
           call.host.paths.data, call.text("image"));
    call.progress("unpacking", done, total);
  };
  std::optional<Sources> sources;
  sources.emplace(fmt::format("{}/{:016x}", call.host.paths.unpacked(), call.loop.random()), unpacking,
                  [&](const std::string& text) { call.notice(text); });
  std::optional<NewVm> vm;
  const Outcome error = attempt([&] {
    const Adoption adoption = call.has("image") ? adopt_image(call, name, *sources) : adopt_xml(call, name, *sources);
    Layout layout{adoption.definition, {}};
    for (size_t index = 0; index < adoption.disks.size(); ++index)
      layout.put(adoption.disks[index].name, VolumeKind::disk,
                 round_up(sources->disks()[index].size_bytes, kSectorBytes));
    vm.emplace(call, name, layout);
    copy_firmware(call, vm->id(), adoption);
    copy_disks(call, vm->id(), layout, sources->disks());
    sources->require_unchanged();
  });
  if (error) throw Error(error->failure(), sources->shown(error->what()), error->system_error());
  sources.reset();
  return vm->finish();
}

}  // namespace vmroam::commands
