// `vmctl import`.
#include <filesystem>
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/copy_in.hpp"
#include "agent/control/new_vm.hpp"
#include "agent/guests/firmware.hpp"
#include "agent/hypervisor/device_rules.hpp"
#include "agent/importing/hardware.hpp"
#include "common/text.hpp"

namespace vmroam::commands {
namespace {

// All of a VM but its disks' data.
struct Machine {
  std::string definition;
  std::vector<std::string> disks;
  std::map<std::string, std::string> firmware;  // the contents of each volume
};

Machine adopt_image(Call& call, const std::string& name, Sources& sources) {
  desktop_spec(call);  // a mistake in the options is named before the long work
  add_image(call, sources);
  DesktopSpec spec = desktop_spec(call, sources.appliance() ? desktop_of(*sources.appliance()) : DesktopSpec());
  for (const std::string& notice : fit_to_disks(spec, sources, call.has("bus"))) call.notice(notice);
  Machine machine{desktop_definition(name, spec), {}, {}};
  for (size_t index = 0; index < spec.disks.size(); ++index) machine.disks.push_back(spec.disk_name(index));
  return machine;
}

Origin find_origin(Call& call) {
  if (!call.has("domain")) return origin_of(call);
  std::vector<std::string> uris = {origin_of(call).uri()};
  for (const char* usual : {"qemu:///system", "qemu:///session"}) {
    if (!call.has("from") && uris[0] != usual) uris.emplace_back(usual);
  }
  return Origin::with_domain(call.text("domain"), uris);
}

Adoption read_domain(Call& call, const std::string& name, Origin& origin) {
  if (call.has("domain")) {
    Adoption adoption = adopt_domain(origin.stopped_domain(call.text("domain")), name, "/");
    std::ranges::copy(origin.left_behind(call.text("domain")), std::back_inserter(adoption.notices));
    return adoption;
  }
  const std::filesystem::path path = call.text("xml");
  const std::string text = read_whole_file(path, 2 * kMaxDefinitionBytes);
  Adoption adoption;
  if (const Outcome error = attempt([&] { adoption = adopt_domain(text, name, path.parent_path()); }))
    fail("{}: {}", path.string(), error->what());
  return adoption;
}

std::map<std::string, std::string> read_firmware(Call& call, const Adoption& adoption, const Origin& origin,
                                                 DomainFiles& files) {
  std::map<std::string, std::string> volumes;
  const auto take = [&](const std::string& volume, const std::vector<std::string>& paths, const char* or_else) {
    for (const std::string& path : paths) {
      const std::string contents = files.contents(path, kMaxFirmwareBytes).value_or("");
      if (!contents.empty()) return static_cast<void>(volumes[volume] = contents);
    }
    const bool may_be_systems = !call.has("domain") && !origin.is_system();
    call.notice(fmt::format("{} That is right if it has never run. There is no {}.{}", or_else, paths[0],
                            may_be_systems ? " For a domain of the system's libvirt, add --from qemu:///system." : ""));
  };
  if (adoption.has_variables || !adoption.nvram_file.empty()) {
    take(
        kNvramVolume,
        adoption.nvram_file.empty() ? origin.usual_variables(adoption.original_name) : std::vector{adoption.nvram_file},
        "no UEFI variables were found for the domain, so it gets blank ones, with no boot entries.");
  }
  if (adoption.has_tpm) {
    take(
        kTpmVolume, {adoption.tpm_file.empty() ? origin.usual_tpm_state(adoption.uuid) : adoption.tpm_file},
        "no state was found for the domain's TPM, so it gets a new one, and BitLocker would ask for its recovery key.");
  }
  return volumes;
}

// Another machine of the fleet may well run what this one cannot, and an edit saves copying the disks again.
void try_here(Call& call, const Machine& machine) {
  if (attempt([&] { call.host.abilities(); })) return;  // a machine with no libvirt cannot tell
  const auto variables = machine.firmware.find(kNvramVolume);
  const Outcome error = attempt([&] {
    for (const std::string& text : call.host.try_definition(
             machine.definition, variables == machine.firmware.end() ? 0 : variables->second.size()))
      call.notice(text);
  });
  if (error)
    call.notice(fmt::format("as it is, the VM will not start on this machine: {}\n'vmctl edit {}' changes its XML.",
                            error->what(), name_in(machine.definition)));
}

Machine adopt_xml(Call& call, const std::string& name, Sources& sources, Origin& origin) {
  const Adoption adoption = read_domain(call, name, origin);
  for (const std::string& text : adoption.notices) call.notice(text);
  for (const std::string& warning : obstacles_to_moving(adoption.definition)) call.notice(warning);
  DomainFiles files = sources.files_of(origin);
  Machine machine{with_own_devices(adoption.definition, "", origin.is_remote() ? MachineId::none : call.fleet.self()),
                  {},
                  read_firmware(call, adoption, origin, files)};
  try_here(call, machine);
  for (const DiskSource& disk : adoption.disks) {
    sources.add_from_domain(disk, files);
    machine.disks.push_back(disk.name);
  }
  return machine;
}

}  // namespace

Json import_vm(Call& call) {
  const std::string name = new_name(call);
  Origin origin = find_origin(call);
  std::optional<NewVm> vm;
  with_sources(call, [&](Sources& sources) {
    const Machine machine =
        call.has("image") ? adopt_image(call, name, sources) : adopt_xml(call, name, sources, origin);
    Layout layout{machine.definition, {}};
    for (size_t index = 0; index < machine.disks.size(); ++index)
      layout.put(machine.disks[index], VolumeKind::disk, round_up(sources.disks()[index].size_bytes, kSectorBytes));
    vm.emplace(call, name, layout);
    for (const auto& [volume, contents] : machine.firmware)
      call.store.put_volume(vm->id(), volume, VolumeKind::firmware, bytes_of(contents));
    copy_in(call, vm->id(), layout.volumes, sources.disks());
    sources.require_unchanged();
    if (call.has("domain")) origin.stopped_domain(call.text("domain"));
  });
  Json result = vm.value().finish();
  if (call.has("domain")) result["from"] = origin.uri();
  return result;
}

}  // namespace vmroam::commands
