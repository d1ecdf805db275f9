// Making a VM's definition. domain.cpp makes a domain of it.
#include <filesystem>
#include <set>

#include "agent/hypervisor/domain_xml.hpp"
#include "agent/hypervisor/xml.hpp"
#include "common/checkpoint.hpp"
#include "common/error.hpp"
#include "common/fleet/keys.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

constexpr std::string_view kDesktop = R"(<domain type='kvm'>
  <name/>
  <uuid/>
  <memory unit='KiB'/>
  <vcpu/>
  <os><type arch='x86_64' machine='q35'>hvm</type></os>
  <features><acpi/><apic/></features>
  <cpu mode='host-model'/>
  <clock offset='utc'><timer name='rtc' tickpolicy='catchup'/><timer name='pit' tickpolicy='delay'/><timer name='hpet' present='no'/></clock>
  <pm><suspend-to-mem enabled='no'/><suspend-to-disk enabled='no'/></pm>
  <devices>
    <controller type='usb' model='qemu-xhci'/>
    <interface type='user'><mac/><model type='virtio'/></interface>
    <console type='pty'/>
    <channel type='unix'><target type='virtio' name='org.qemu.guest_agent.0'/></channel>
    <channel type='spicevmc'><target type='virtio' name='com.redhat.spice.0'/></channel>
    <input type='tablet' bus='usb'/>
    <graphics type='spice'><listen type='none'/></graphics>
    <sound model='ich9'/>
    <video><model type='virtio'/></video>
    <memballoon model='virtio'/>
    <rng model='virtio'><backend model='random'>/dev/urandom</backend></rng>
  </devices>
</domain>)";

std::string random_uuid() {
  Bytes bytes = secret_random_bytes(16);
  bytes[6] = 0x40 | (bytes[6] & 0x0f);
  bytes[8] = 0x80 | (bytes[8] & 0x3f);
  std::string text = hex(bytes);
  for (const size_t dash : {8U, 13U, 18U, 23U}) text.insert(dash, "-");
  return text;
}

// Else libvirt would make up another at each start, and the guest would see a new network card.
void give_mac_addresses(pugi::xml_node devices) {
  for (const pugi::xml_node interface : devices.children("interface")) {
    if (!interface.child("mac").attribute("address").empty()) continue;
    const Bytes bytes = secret_random_bytes(3);
    xml::set(xml::child(interface, "mac"), "address",
             fmt::format("52:54:00:{:02x}:{:02x}:{:02x}", bytes[0], bytes[1], bytes[2]));
  }
}

// libvirt knows these only in lower case.
void lower_keywords(pugi::xml_node domain) {
  constexpr const char* kKeywords =
      "@type | os/type/@arch | os/type/text() | os/@firmware | os/boot/@dev | cpu/@mode | clock/@offset | "
      "devices/*/@type | devices/disk/@device | devices/disk/target/@bus | devices/disk/driver/@* | "
      "devices/video/model/@type";
  for (const pugi::xpath_node& found : domain.select_nodes(kKeywords)) {
    if (found.node().empty()) found.attribute().set_value(lowercase(found.attribute().value()).c_str());
    if (!found.node().empty()) found.node().set_value(lowercase(found.node().value()).c_str());
  }
}

// As in "vda" and "sdab".
std::string drive_name(bool sata, size_t index) {
  const auto letter = [](size_t number) { return std::string(1, static_cast<char>('a' + number)); };
  return (sata ? "sd" : "vd") + (index < 26 ? "" : letter(index / 26 - 1)) + letter(index % 26);
}

// After the drives that are there, and booted after them.
pugi::xml_node add_drive(pugi::xml_node devices, const char* device, const std::string& name) {
  const size_t order = devices.select_nodes("disk").size() + 1;
  pugi::xml_node drive = devices.insert_child_before("disk", devices.child("controller"));
  xml::set(xml::set(drive, "type", "network"), "device", device);
  xml::set(xml::set(drive.append_child("driver"), "name", "qemu"), "type", "raw");
  xml::set(xml::set(drive.append_child("target"), "dev", name), "bus", name.starts_with("sd") ? "sata" : "virtio");
  xml::set(drive.append_child("boot"), "order", std::to_string(order));
  return drive;
}

// "" if it names nothing that we can read.
std::string location_in(pugi::xml_node source, const std::string& folder) {
  for (const char* attribute : {"file", "dev"}) {
    if (const std::string path = source.attribute(attribute).value(); !path.empty())
      return std::filesystem::path(folder) / path;
  }
  if (xml::keyword(source, "protocol") == "nbd") {
    const pugi::xml_node host = source.child("host");
    const std::string export_name = percent_encoded(source.attribute("name").value());
    if (xml::keyword(host, "transport") == "unix")
      return fmt::format("nbd+unix:///{}?socket={}", export_name, percent_encoded(host.attribute("socket").value()));
    return fmt::format("nbd://{}:{}/{}", host.attribute("name").value(), host.attribute("port").as_uint(10809),
                       export_name);
  }
  if (!source.attribute("pool").empty())
    return fmt::format("{}{}/{}", kPoolPrefix, source.attribute("pool").value(), source.attribute("volume").value());
  return "";
}

std::vector<DiskSource::Backing> backing_of(pugi::xml_node disk, const std::string& folder) {
  std::vector<DiskSource::Backing> backing;
  for (pugi::xml_node store = disk.child("backingStore"); !store.empty(); store = store.child("backingStore")) {
    const std::string location = location_in(store.child("source"), folder);
    backing.push_back({location.empty() ? xml::keyword(store.child("source"), "protocol") : location,
                       xml::keyword(store.child("format"), "type")});
    if (backing.back().path.empty()) break;
  }
  return backing;
}

std::string location_of(pugi::xml_node disk, const std::string& name, const std::string& folder) {
  const pugi::xml_node source = disk.child("source");
  if (!disk.select_nodes(".//encryption").empty()) {
    fail("disk {} is encrypted by libvirt. Decrypt a copy with 'qemu-img convert', and import that.", name);
  }
  if (!disk.select_nodes(".//slice").empty()) {
    fail("disk {} is only a slice of its file. Copy that part to a file of its own with dd, and name that in the XML.",
         name);
  }
  if (std::string path = location_in(source, folder); !path.empty()) return path;
  fail(
      "disk {} has no source that vmroam can read: a file, a device, a pool's volume or NBD. Copy it to a file with "
      "'qemu-img convert', and name that in the XML.",
      name);
}

DiskSource adopt_disk(pugi::xml_node disk, const std::string& folder) {
  const std::string name = disk.child("target").attribute("dev").value();
  if (!is_valid_name(name))
    fail("a disk has no usable name. Give each one a line like <target dev='vda' bus='virtio'/>.");
  DiskSource source{name, location_of(disk, name, folder), xml::keyword(disk.child("driver"), "type"),
                    backing_of(disk, folder),
                    location_in(disk.child("source").child("dataStore").child("source"), folder)};
  for (const char* element : {"source", "backingStore", "auth", "mirror"}) xml::remove_children(disk, element);
  xml::set(disk, "type", "network");
  const pugi::xml_node driver = xml::set(xml::child(disk, "driver"), "type", "raw");
  xml::remove_children(driver, "metadata_cache");
  return source;
}

}  // namespace

std::string DesktopSpec::disk_name(size_t index) const { return drive_name(disks.at(index).sata, index); }

std::string desktop_definition(const std::string& name, const DesktopSpec& spec) {
  pugi::xml_document document;
  const pugi::xml_node domain = xml::parse(document, kDesktop, "domain");
  domain.child("name").text() = name.c_str();
  domain.child("uuid").text() = random_uuid().c_str();
  domain.child("memory").text() = spec.memory_bytes / kKiB;
  domain.child("vcpu").text() = spec.cpus;
  if (spec.uefi) xml::set(domain.child("os"), "firmware", "efi");

  pugi::xml_node devices = domain.child("devices");
  give_mac_addresses(devices);
  for (size_t index = 0; index < spec.disks.size(); ++index) {
    pugi::xml_node disk = add_drive(devices, "disk", spec.disk_name(index));
    xml::set(disk.child("driver"), "discard", "unmap");
    if (spec.disks[index].sector_bytes == kSectorBytes) continue;
    const std::string size = std::to_string(spec.disks[index].sector_bytes);
    xml::set(xml::set(disk.append_child("blockio"), "logical_block_size", size), "physical_block_size", size);
  }
  if (spec.disks.at(0).sata) xml::set(devices.child("interface").child("model"), "type", "e1000e");
  if (!spec.cdrom.empty()) {
    const bool shares_sata = std::ranges::any_of(spec.disks, &DesktopSpec::Disk::sata);
    pugi::xml_node cdrom = add_drive(devices, "cdrom", drive_name(true, shares_sata ? spec.disks.size() : 0));
    xml::set(xml::set(cdrom, "type", "file").insert_child_before("source", cdrom.child("target")), "file", spec.cdrom);
    cdrom.insert_child_before("readonly", cdrom.child("boot"));
  }
  if (spec.tpm) {
    pugi::xml_node tpm = xml::set(devices.append_child("tpm"), "model", "tpm-crb");
    xml::set(xml::set(tpm.append_child("backend"), "type", "emulator"), "version", "2.0");
  }
  return xml::text_of(document);
}

Adoption adopt_domain(std::string_view xml, const std::string& name, const std::string& folder, bool new_uuid) {
  pugi::xml_document document;
  pugi::xml_node domain = xml::parse(document, plain_utf8(xml), "domain");
  if (domain.attribute("type").empty() || domain.child("os").empty() ||
      (domain.child("memory").empty() && domain.child("cpu").child("numa").empty())) {
    fail("the XML lacks the domain's type, its <memory> or its <os>. 'virsh dumpxml NAME' prints a whole one.");
  }
  lower_keywords(domain);
  Adoption adoption;
  domain.remove_attribute("id");
  xml::child(domain, "name").text() = name.c_str();
  adoption.uuid = trimmed(domain.child_value("uuid"));
  if (new_uuid || adoption.uuid.empty()) xml::set_uuid(domain, random_uuid());

  const pugi::xml_node devices = domain.child("devices");
  give_mac_addresses(devices);
  std::set<std::string> names;
  for (const pugi::xml_node disk : devices.children("disk")) {
    if (!xml::is_replicated(disk)) continue;
    adoption.disks.push_back(adopt_disk(disk, folder));
    if (!names.insert(adoption.disks.back().name).second)
      fail("two disks are named {}. Give each its own <target dev>.", adoption.disks.back().name);
  }
  if (names.empty()) fail("the domain has no disk, so there is nothing to carry between machines.");
  if (names.size() > kMaxDisks) fail("the domain has {} disks, and the limit is {}.", names.size(), kMaxDisks);

  if (const pugi::xml_node nvram = domain.child("os").child("nvram"); !trimmed(nvram.child_value()).empty()) {
    adoption.nvram_file = std::filesystem::path(folder) / trimmed(nvram.child_value());
    nvram.text() = "";
  }
  adoption.has_tpm = xml::keyword(devices.child("tpm").child("backend"), "type") == "emulator";
  adoption.definition = xml::text_of(document);
  if (adoption.definition.size() > kMaxDefinitionBytes) fail("the XML is larger than 1 MiB, which is the limit.");
  return adoption;
}

std::string name_in(const std::string& definition) {
  pugi::xml_document document;
  return xml::parse(document, definition, "domain").child_value("name");
}

std::string cloned_definition(const std::string& definition, const std::string& name) {
  pugi::xml_document document;
  const pugi::xml_node domain = xml::parse(document, definition, "domain");
  xml::child(domain, "name").text() = name.c_str();
  xml::set_uuid(domain, random_uuid());
  for (const pugi::xml_node interface : domain.child("devices").children("interface"))
    xml::remove_children(interface, "mac");
  give_mac_addresses(domain.child("devices"));
  return xml::text_of(document);
}

std::string check_edited(std::string_view edited, const std::string& original) {
  const auto disks_of = [](pugi::xml_node domain) {
    std::vector<std::string> names;
    for (const pugi::xml_node disk : domain.child("devices").children("disk")) {
      if (xml::is_replicated(disk)) names.emplace_back(disk.child("target").attribute("dev").value());
    }
    std::ranges::sort(names);
    return joined(names);
  };
  pugi::xml_document old_document;
  pugi::xml_document document;
  const pugi::xml_node old_domain = xml::parse(old_document, original, "domain");
  const pugi::xml_node domain = xml::parse(document, plain_utf8(edited), "domain");
  lower_keywords(domain);
  if (disks_of(domain) != disks_of(old_domain))
    fail("the VM's disks must stay {}: an edit cannot add, remove or rename one.", disks_of(old_domain));
  if (trimmed(domain.child_value("uuid")).empty()) xml::set_uuid(domain, old_domain.child_value("uuid"));
  give_mac_addresses(domain.child("devices"));
  std::string definition = xml::text_of(document);
  if (definition.size() > kMaxDefinitionBytes) fail("the XML is larger than 1 MiB, which is the limit.");
  return definition;
}

}  // namespace vmroam
