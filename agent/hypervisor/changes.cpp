#include "agent/hypervisor/changes.hpp"

#include <set>

#include "agent/hypervisor/definition.hpp"
#include "common/error.hpp"
#include "common/model/checkpoint.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

template <class Change>
std::string changed(const std::string& definition, const Change& change) {
  pugi::xml_document document;
  const pugi::xml_node domain = xml::parse(document, definition, "domain");
  const std::string before = xml::text_of(document);
  change(domain);
  std::string after = xml::text_of(document);
  return after == before ? definition : after;
}

pugi::xml_node drive_named(pugi::xml_node devices, const std::string& name) {
  return devices.find_child(
      [&](pugi::xml_node node) { return std::string_view(node.name()) == "disk" && xml::drive_name(node) == name; });
}

std::string bus_of_drive(pugi::xml_node drive) {
  const std::string name = xml::drive_name(drive);
  if (std::string bus = xml::keyword(drive.child("target"), "bus"); !bus.empty()) return bus;
  return name.starts_with("vd") ? "virtio" : name.starts_with("hd") ? "ide" : "scsi";
}

// libvirt derives a new drive's address from its name, and one that has changed its bus has another's address.
std::string free_drive(pugi::xml_node devices, const std::string& bus) {
  const size_t per_controller = bus == "sata" ? 6 : bus == "ide" ? 4 : 7;
  std::set<size_t> taken;
  for (const pugi::xml_node drive : devices.children("disk")) {
    const auto part = [&](const char* name) { return size_t{drive.child("address").attribute(name).as_uint()}; };
    if (bus_of_drive(drive) == bus && xml::keyword(drive.child("address"), "type") == "drive")
      taken.insert(part("controller") * per_controller + part("bus") * 2 + part("unit"));
  }
  size_t index = 0;
  while (taken.contains(index) || !drive_named(devices, numbered_drive(bus, index)).empty()) ++index;
  return numbered_drive(bus, index);
}

pugi::xml_node first_disk(pugi::xml_node devices) {
  return devices.find_child(
      [](pugi::xml_node node) { return std::string_view(node.name()) == "disk" && xml::is_replicated(node); });
}

pugi::xml_node add_drive(pugi::xml_node devices, const char* device, const std::string& name, const std::string& bus) {
  const pugi::xml_node last = devices.select_node("disk[last()]").node();
  pugi::xml_node drive = last.empty() ? devices.prepend_child("disk") : devices.insert_child_after("disk", last);
  xml::set(xml::set(drive, "type", "network"), "device", device);
  xml::set(xml::set(drive.append_child("driver"), "name", "qemu"), "type", "raw");
  xml::set(xml::set(drive.append_child("target"), "dev", name), "bus", bus);
  return drive;
}

void refuse_numa(pugi::xml_node domain) {
  if (!domain.child("cpu").child("numa").empty())
    fail("the VM's memory and processors are divided into NUMA cells. Change those with 'vmctl edit'.");
}

std::string disks_of(pugi::xml_node domain) {
  std::vector<std::string> names;
  for (const pugi::xml_node disk : domain.child("devices").children("disk")) {
    if (xml::is_replicated(disk)) names.push_back(xml::drive_name(disk));
  }
  std::ranges::sort(names);
  return joined(names);
}

// Each with its value, so that another value counts as another change.
std::set<std::pair<std::string, std::string>> overruled_in(const std::string& definition) {
  static constexpr std::array<std::pair<const char*, const char*>, 5> kOfDisks = {{
      {"source | backingStore[*] | @type[. != 'network'] | driver/@type[. != 'raw']", "the source or format"},
      {"driver/@error_policy[. != 'stop'] | driver/@rerror_policy[. != 'stop']", "the error policy"},
      {"driver/@io | driver/@cache[. = 'unsafe']", "the I/O mode or an unsafe cache"},
      {"transient", "the transience"},
      {"shareable", "the sharing"},
  }};
  static constexpr std::array<std::pair<const char*, const char*>, 2> kOfDomain = {{
      {"os/nvram/text() | os/nvram/source", "the file of the UEFI variables"},
      {"devices/tpm/backend[@type = 'emulator' and (@version = '1.2' or encryption or source)] | "
       "devices/tpm/backend[@type = 'external']",
       "the version, file or encryption of the TPM"},
  }};
  pugi::xml_document document;
  const pugi::xml_node domain = xml::parse(document, definition, "domain");
  std::set<std::pair<std::string, std::string>> parts;
  const auto add = [&](pugi::xml_node node, const char* query, const std::string& what) {
    for (const pugi::xpath_node& found : node.select_nodes(query))
      parts.emplace(what, xml::text_of(found.node()) + found.attribute().value());
  };
  for (const pugi::xml_node disk : domain.child("devices").children("disk")) {
    if (!xml::is_replicated(disk)) continue;
    for (const auto& [query, what] : kOfDisks)
      add(disk, query, fmt::format("{} of disk {}", what, xml::drive_name(disk)));
  }
  for (const auto& [query, what] : kOfDomain) add(domain, query, what);
  return parts;
}

}  // namespace

std::string numbered_drive(const std::string& bus, size_t index) {
  const auto letter = [](size_t number) { return std::string(1, static_cast<char>('a' + number)); };
  const char* prefix = bus == "virtio" ? "vd" : bus == "ide" ? "hd" : "sd";
  return prefix + (index < 26 ? "" : letter(index / 26 - 1)) + letter(index % 26);
}

pugi::xml_node add_disk(pugi::xml_node devices, const std::string& name, const std::string& bus,
                        uint64_t sector_bytes) {
  pugi::xml_node disk = add_drive(devices, "disk", name, bus);
  xml::set(disk.child("driver"), "discard", "unmap");
  if (const std::string size = std::to_string(sector_bytes); sector_bytes != kSectorBytes)
    xml::set(xml::set(disk.append_child("blockio"), "logical_block_size", size), "physical_block_size", size);
  return disk;
}

pugi::xml_node add_cd_drive(pugi::xml_node devices, const std::string& bus, const std::string& iso) {
  pugi::xml_node drive = add_drive(devices, "cdrom", free_drive(devices, bus), bus);
  set_medium(drive, iso);
  drive.append_child("readonly");
  return drive;
}

pugi::xml_node first_cd_drive(pugi::xml_node domain) {
  return domain.child("devices").find_child_by_attribute("disk", "device", "cdrom");
}

void set_medium(pugi::xml_node drive, const std::string& path) {
  for (const char* element : {"source", "backingStore", "auth", "encryption"}) xml::remove_children(drive, element);
  xml::set(drive, "type", "file");
  if (!drive.child("driver").empty()) xml::set(drive.child("driver"), "type", "raw");
  drive.child("target").remove_attribute("tray");
  if (!path.empty()) xml::set(drive.insert_child_before("source", xml::child(drive, "target")), "file", path);
}

void set_cores(pugi::xml_node topology, unsigned cpus) {
  const unsigned wanted = topology.attribute("threads").as_uint(1);
  const unsigned threads = wanted != 0 && cpus % wanted == 0 ? wanted : 1;
  topology.remove_attributes();
  xml::set(xml::set(topology, "sockets", "1"), "cores", std::to_string(cpus / threads));
  xml::set(topology, "threads", std::to_string(threads));
}

std::string with_name(const std::string& definition, const std::string& name) {
  return changed(definition, [&](pugi::xml_node domain) { xml::child(domain, "name").text() = name.c_str(); });
}

std::string with_memory(const std::string& definition, uint64_t bytes) {
  return changed(definition, [&](pugi::xml_node domain) {
    refuse_numa(domain);
    xml::set(xml::child(domain, "memory"), "unit", "KiB").text() = bytes / kKiB;
    xml::remove_children(domain, "currentMemory");
  });
}

std::string with_cpus(const std::string& definition, unsigned cpus) {
  return changed(definition, [&](pugi::xml_node domain) {
    refuse_numa(domain);
    pugi::xml_node count = xml::child(domain, "vcpu");
    count.text() = cpus;
    count.remove_attribute("current");
    xml::remove_children(domain, "vcpus");
    if (const pugi::xml_node topology = domain.child("cpu").child("topology"); !topology.empty())
      set_cores(topology, cpus);
    for (const pugi::xpath_node& pin : domain.select_nodes("cputune/vcpupin")) {
      if (pin.node().attribute("vcpu").as_uint() >= cpus) xml::remove(pin.node());
    }
  });
}

std::string with_cd(const std::string& definition, const std::string& iso) {
  return changed(definition, [&](pugi::xml_node domain) {
    if (const pugi::xml_node drive = first_cd_drive(domain); !drive.empty()) return set_medium(drive, iso);
    if (iso.empty()) return;
    const bool has_sata = xml::keyword(domain.child("os").child("type"), "machine").find("q35") != std::string::npos;
    pugi::xml_node drive = add_cd_drive(domain.child("devices"), has_sata ? "sata" : "ide", iso);
    // It is booted last.
    unsigned last = 0;
    for (const pugi::xpath_node& boot : domain.select_nodes("devices/*/boot"))
      last = std::max(last, boot.node().attribute("order").as_uint());
    pugi::xml_node os = domain.child("os");
    if (last != 0) {
      xml::set(drive.append_child("boot"), "order", std::to_string(last + 1));
    } else if (os.find_child_by_attribute("boot", "dev", "cdrom").empty()) {
      if (os.child("boot").empty()) xml::set(os.append_child("boot"), "dev", "hd");
      xml::set(os.append_child("boot"), "dev", "cdrom");
    }
  });
}

std::string next_disk_name(const std::string& definition, uint64_t sector_bytes) {
  pugi::xml_document document;
  const pugi::xml_node devices = xml::parse(document, definition, "domain").child("devices");
  return free_drive(devices, sector_bytes == kSectorBytes ? bus_of_drive(first_disk(devices)) : "virtio");
}

std::string with_disk(const std::string& definition, const std::string& name, uint64_t sector_bytes) {
  return changed(definition, [&](pugi::xml_node domain) {
    const pugi::xml_node devices = domain.child("devices");
    const std::string prefix = name.substr(0, 2);
    if ((prefix != "vd" && prefix != "sd" && prefix != "hd") || name.size() < 3 || name.size() > 4 ||
        name.find_first_not_of("abcdefghijklmnopqrstuvwxyz") != std::string::npos)
      fail(Failure::usage, "'{}' is no name for a disk. Write it like vdb for virtio, or sdb for SATA.",
           name.substr(0, 100));
    if (!drive_named(devices, name).empty())
      fail("the VM has a drive {} already. Leave the name out, and the disk gets a free one.", name);
    const std::string sd_bus = bus_of_drive(first_disk(devices)) == "scsi" ? "scsi" : "sata";
    add_disk(devices, name, prefix == "vd" ? "virtio" : prefix == "hd" ? "ide" : sd_bus, sector_bytes);
  });
}

std::string without_disk(const std::string& definition, const std::string& name) {
  return changed(definition, [&](pugi::xml_node domain) { xml::remove(drive_named(domain.child("devices"), name)); });
}

std::string bus_of(const std::string& definition, const std::string& disk) {
  pugi::xml_document document;
  return bus_of_drive(drive_named(xml::parse(document, definition, "domain").child("devices"), disk));
}

std::vector<std::string> overruled_changes(const std::string& definition, const std::string& original) {
  const auto before = overruled_in(original);
  std::set<std::string> names;
  for (const auto& part : overruled_in(definition)) {
    if (!before.contains(part)) names.insert(part.first);
  }
  return {names.begin(), names.end()};
}

std::string check_edited(std::string_view edited, const std::string& original) {
  pugi::xml_document old_document;
  pugi::xml_document document;
  const pugi::xml_node old_domain = xml::parse(old_document, original, "domain");
  const pugi::xml_node domain = xml::parse(document, plain_utf8(edited), "domain");
  lower_keywords(domain);
  if (disks_of(domain) != disks_of(old_domain))
    fail("the VM's disks must stay {}: an edit cannot rename one, and 'vmctl disk' adds and removes them.",
         disks_of(old_domain));
  if (trimmed(domain.child_value("uuid")).empty()) xml::set_uuid(domain, old_domain.child_value("uuid"));
  if (trimmed(domain.child_value("name")).empty()) xml::child(domain, "name").text() = old_domain.child_value("name");
  give_mac_addresses(domain.child("devices"));
  std::string definition = xml::text_of(document);
  if (definition.size() > kMaxDefinitionBytes) fail("the XML is larger than 1 MiB, which is the limit.");
  if (const std::vector<std::string> parts = overruled_changes(definition, original); !parts.empty())
    fail("vmroam itself decides {}, so that change would have no effect. Leave it out.", joined(parts, " and "));
  return definition;
}

}  // namespace vmroam
