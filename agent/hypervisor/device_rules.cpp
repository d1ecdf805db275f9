#include "agent/hypervisor/device_rules.hpp"

#include "agent/hypervisor/device_fallbacks.hpp"
#include "common/error.hpp"

namespace vmroam {
namespace part {
namespace {

constexpr const char* kPassedThrough =
    "devices/hostdev[not(@type = 'usb')] | devices/interface[@type = 'hostdev'] | devices/disk[@device = 'lun'] | "
    "devices/tpm[backend/@type = 'passthrough']";

constexpr const char* kHostSounds = "devices/audio[@type != 'none' and @type != 'spice']";
constexpr const char* kServedCds = "devices/disk[@device = 'cdrom' or @device = 'floppy'][source/@protocol]";
constexpr const char* kCountedEvents = "perf[event/@enabled = 'yes']";

// What a fallback changes: hardware that the guest sees, or only what is behind that. A guest that arrives with its
// memory cannot have the first, and is refused.
enum class Changes { hardware, backend };

struct Rule {
  const char* query;  // XPath, from <domain>
  std::string (*check)(Node, Place);
  std::string (*fallback)(Node, Place);  // null if the guest cannot start without it
  Changes changes;
};

// They are applied in this order, so a rule sees what those above it have left.
const std::vector<Rule>& rules() {
  static const std::vector<Rule> kRules = {
      {"os/kernel | os/initrd | os/dtb | os/shim", no_file, nullptr, Changes::hardware},
      {"os/loader[not(@type = 'pflash')] | devices/*/rom[@file]", no_file, use_own_rom, Changes::hardware},
      {"os/acpi/table | sysinfo/entry[@file]", no_file, drop, Changes::hardware},
      {"os/smbios[@mode = 'host']", no_smbios, drop, Changes::backend},
      {"devices/emulator | devices/filesystem/binary[@path]", no_program, drop_quietly, Changes::backend},
      {"seclabel | devices//seclabel", no_security_model, drop_label, Changes::backend},

      {"vcpu | cputune", no_cores, unpin, Changes::backend},
      {"vcpu[@placement = 'auto']", no_numad, unpin, Changes::backend},
      {"numatune[memory[@placement = 'auto' or not(@nodeset)]]", no_numad, drop_tuning, Changes::backend},
      {"numatune", no_numa_node, drop_tuning, Changes::backend},
      {"cputune/*[not(@cpuset)] | memtune | blkiotune | memoryBacking/locked | devices/interface/bandwidth | "
       "devices/interface/filterref",
       no_privilege, drop_tuning, Changes::backend},
      {kCountedEvents, no_counters, drop, Changes::backend},
      {"blkiotune/device/path", no_file, [](Node path, Place place) { return drop_tuning(path.parent(), place); },
       Changes::backend},
      {"memoryBacking/hugepages | devices/memory/source[pagesize > 4]", no_huge_pages, drop_tuning, Changes::backend},

      {kPassedThrough, not_own_device, drop, Changes::hardware},
      {"devices/hostdev[@type = 'usb']", no_usb_device, drop, Changes::backend},
      {"devices/disk[@device = 'cdrom' and target/@bus = 'usb']", no_medium, drop, Changes::hardware},
      {"devices/disk[@device = 'cdrom' or @device = 'floppy']", no_medium, eject, Changes::backend},
      {"devices/disk[@device = 'cdrom' and target/@bus = 'usb' and not(source)]", no_empty_usb_drive, drop,
       Changes::hardware},
      {"devices/filesystem | devices/input[source] | devices/memory[source/path] | devices/pstore", no_file, drop,
       Changes::hardware},
      {"devices/shmem[server]", no_memory_server, drop, Changes::hardware},
      {"devices/lease/target", no_file, [](Node target, Place place) { return drop(target.parent(), place); },
       Changes::backend},
      {"devices/vsock", no_vsock, drop, Changes::hardware},
      {"devices/rng/backend", no_endpoint, use_urandom, Changes::backend},
      {"devices/watchdog[@model = 'itco']", no_itco, drop_watchdog, Changes::backend},

      {"devices/interface[@type != 'ethernet']/target", always, drop_quietly, Changes::backend},
      {"devices/interface", no_network, use_nat, Changes::backend},
      {"devices/interface/backend[@type = 'passt']", no_passt, use_built_in_nat, Changes::backend},

      {"devices/channel[@type = 'unix']/source[@mode = 'bind' and contains(@path, '/channel/')]", always, drop_quietly,
       Changes::backend},
      {"devices/*[self::serial or self::parallel or self::console or self::channel][@type != 'pty']", no_endpoint,
       disconnect, Changes::backend},
      {"devices/redirdev | devices/smartcard", no_endpoint, drop, Changes::hardware},
      {"devices/smartcard[@mode != 'passthrough']", no_card_database, drop, Changes::hardware},
      {"(devices/* | devices/rng/backend)[@type = 'tcp' or @type = 'unix']/source[(@host or @path) and "
       "not(@mode = 'bind' or reconnect/@enabled = 'yes')]",
       always, keep_dialling, Changes::backend},
      {"devices/*/log", no_folder, drop, Changes::backend},

      {"devices/graphics[@type = 'spice']", no_spice, use_vnc, Changes::hardware},
      {"devices/*[@type = 'spicevmc' or @type = 'spiceport']", no_spice, drop_quietly, Changes::hardware},
      {"devices/video/model[@type = 'qxl']", no_spice, use_vga, Changes::hardware},
      {"devices/graphics[@type = 'sdl']", no_sdl, use_other_display, Changes::backend},
      {"devices/graphics[@type = 'dbus' and contains(@address, '/dbus/') and contains(@address, '-dbus.sock')]", always,
       use_new_bus, Changes::backend},
      {"devices/graphics[@type = 'dbus']", no_bus, use_other_display, Changes::backend},
      {"devices/audio[@type = 'dbus']", no_bus_display, use_display_for_sound, Changes::backend},
      {"devices/*[@type = 'dbus' and not(self::graphics)]", no_bus_display, disconnect, Changes::backend},
      {"devices/audio[@type = 'spice']", no_spice, use_display_for_sound, Changes::backend},
      {kHostSounds, no_sound_server, use_display_for_sound, Changes::backend},
      {"devices/graphics[@tlsPort > 0 or @defaultMode = 'secure' or channel/@mode = 'secure']", no_certificate,
       listen_nowhere, Changes::backend},
      {"devices/graphics[@type = 'spice' or @type = 'vnc']", no_address, listen_nowhere, Changes::backend},
      {"devices/graphics[@port > 0 and not(@autoport = 'yes')]", no_port, use_any_port, Changes::backend},
      {"devices/video[driver/@name = 'vhostuser']", no_gpu_helper, use_plain_gpu, Changes::hardware},
      {"devices[graphics/gl/@enable = 'yes' or graphics/@type = 'egl-headless' or video/*/acceleration/@accel3d = "
       "'yes']",
       no_gpu, drop_3d, Changes::hardware},
      {"devices/graphics/gl | devices/video/model/acceleration", no_file, use_any_gpu, Changes::backend},
  };
  return kRules;
}

std::string passed_through_in(Node domain) {
  std::string text;
  for (const pugi::xpath_node& found : domain.select_nodes(kPassedThrough))
    text += xml::text_of(found.node().child("source")) + xml::text_of(found.node().child("backend"));
  return text;
}

}  // namespace
}  // namespace part

void apply_device_rules(pugi::xml_node domain, const DomainPlace& place, std::vector<std::string>& notices) {
  for (const part::Rule& rule : part::rules()) {
    for (const pugi::xpath_node& found : domain.select_nodes(rule.query)) {
      const std::string lack = rule.check(found.node(), place);
      if (lack.empty()) continue;
      if (rule.fallback == nullptr)
        fail("{}, and the VM cannot start without its <{}>. Put it there, or name another with 'vmctl edit'.", lack,
             found.node().name());
      if (!place.booting && rule.changes == part::Changes::hardware)
        fail("{}, and the guest cannot lose its <{}> while it runs.", lack, found.node().name());
      const std::string outcome = rule.fallback(found.node(), place);
      const std::string notice = fmt::format("{}, so {}.", lack, outcome);
      if (!outcome.empty() && std::ranges::count(notices, notice) == 0) notices.push_back(notice);
    }
  }
}

unsigned risky_parts_of(pugi::xml_node domain) {
  const auto bit_if = [&](const char* query, unsigned bit) { return domain.select_nodes(query).empty() ? 0 : bit; };
  return bit_if(part::kHostSounds, kHostSound) | bit_if(part::kServedCds, kCdServer) |
         bit_if(part::kCountedEvents, kCounters);
}

std::string with_own_devices(const std::string& definition, const std::string& original, MachineId machine) {
  pugi::xml_document document;
  pugi::xml_document old_document;
  const pugi::xml_node domain = xml::parse(document, definition, "domain");
  const std::string devices = part::passed_through_in(domain);
  if (devices == (original.empty() ? "" : part::passed_through_in(xml::parse(old_document, original, "domain"))))
    return definition;
  xml::remove(xml::metadata_in(domain, part::kOwnDevicesNamespace));
  if (!devices.empty()) {
    const pugi::xml_node mark = xml::child(domain, "metadata").append_child("own:devices");
    xml::set(xml::set(mark, "xmlns:own", part::kOwnDevicesNamespace), "machine", std::to_string(number(machine)));
  }
  return xml::text_of(document);
}

}  // namespace vmroam
