// Making a VM's definition of somebody's domain, or of another VM's.
#include "agent/hypervisor/definition.hpp"

#include <filesystem>
#include <set>

#include "agent/hypervisor/domain_xml.hpp"
#include "common/error.hpp"
#include "common/fleet/keys.hpp"
#include "common/model/checkpoint.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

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

DiskSource adopt_disk(pugi::xml_node disk, const std::string& folder, std::vector<std::string>& notices) {
  const std::string name = xml::drive_name(disk);
  if (!is_valid_name(name))
    fail("a disk has no usable name. Give each one a line like <target dev='vda' bus='virtio'/>.");
  DiskSource source{name, location_of(disk, name, folder), xml::keyword(disk.child("driver"), "type"),
                    backing_of(disk, folder),
                    location_in(disk.child("source").child("dataStore").child("source"), folder)};
  if (!disk.child("transient").empty())
    notices.push_back(fmt::format("disk {} was transient. From now on, what the guest writes to it is kept.", name));
  if (!disk.child("shareable").empty())
    notices.push_back(fmt::format("disk {} was shared with other domains. This VM gets a copy of its own.", name));
  for (const char* element : {"source", "backingStore", "auth", "mirror", "transient", "shareable"})
    xml::remove_children(disk, element);
  xml::set(disk, "type", "network");
  const pugi::xml_node driver = xml::set(xml::child(disk, "driver"), "type", "raw");
  xml::remove_children(driver, "metadata_cache");
  return source;
}

void adopt_variables(pugi::xml_node os, const std::string& folder, Adoption& adoption) {
  pugi::xml_node nvram = os.child("nvram");
  const pugi::xml_node loader = os.child("loader");
  adoption.has_variables = (xml::keyword(os, "firmware") == "efi" || xml::keyword(loader, "type") == "pflash") &&
                           xml::keyword(loader, "stateless") != "yes";
  if (const std::string_view path = trimmed(nvram.child_value()); !path.empty()) {
    adoption.nvram_file = std::filesystem::path(folder) / path;
  } else if (!nvram.child("source").empty()) {
    adoption.nvram_file = location_in(nvram.child("source"), folder);
    if (!adoption.nvram_file.starts_with('/'))
      fail("the UEFI variables are on a server. Copy them to a file, and name that as <nvram>FILE</nvram>.");
  }
  nvram.remove_children();
  nvram.remove_attribute("type");
}

void adopt_tpm(pugi::xml_node backend, const std::string& folder, Adoption& adoption) {
  if (xml::keyword(backend, "type") != "emulator") return;
  const bool is_old = xml::keyword(backend, "version") == "1.2";
  adoption.has_tpm = !is_old && backend.child("encryption").empty();
  if (!adoption.has_tpm)
    adoption.notices.push_back(
        fmt::format("the domain's TPM {}, so it gets a new TPM 2.0. Keep any BitLocker recovery key at hand.",
                    is_old ? "is of version 1.2, which vmroam does not run" : "has a state that libvirt encrypts"));
  if (const pugi::xml_node source = backend.child("source"); !source.empty()) {
    const std::filesystem::path path = std::filesystem::path(folder) / source.attribute("path").value();
    adoption.tpm_file = xml::keyword(source, "type") == "dir" ? path / kTpmStateFile : path;
  }
  xml::set(backend, "version", "2.0");
  for (const char* element : {"encryption", "source"}) xml::remove_children(backend, element);
}

}  // namespace

std::string random_uuid() {
  Bytes bytes = secret_random_bytes(16);
  bytes[6] = 0x40 | (bytes[6] & 0x0f);
  bytes[8] = 0x80 | (bytes[8] & 0x3f);
  return xml::canonical_uuid(hex(bytes));
}

void give_mac_addresses(pugi::xml_node devices) {
  for (const pugi::xml_node interface : devices.children("interface")) {
    if (!interface.child("mac").attribute("address").empty()) continue;
    const Bytes bytes = secret_random_bytes(3);
    xml::set(xml::child(interface, "mac"), "address",
             fmt::format("52:54:00:{:02x}:{:02x}:{:02x}", bytes[0], bytes[1], bytes[2]));
  }
}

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

Adoption adopt_domain(std::string_view xml, const std::string& name, const std::string& folder) {
  pugi::xml_document document;
  pugi::xml_node domain = xml::parse(document, plain_utf8(xml), "domain");
  if (domain.attribute("type").empty() || domain.child("os").empty() ||
      (domain.child("memory").empty() && domain.child("cpu").child("numa").empty())) {
    fail("the XML lacks the domain's type, its <memory> or its <os>. 'virsh dumpxml NAME' prints a whole one.");
  }
  lower_keywords(domain);
  Adoption adoption;
  domain.remove_attribute("id");
  adoption.original_name = trimmed(domain.child_value("name"));
  xml::child(domain, "name").text() = name.c_str();
  adoption.uuid = xml::canonical_uuid(trimmed(domain.child_value("uuid")));
  xml::set_uuid(domain, adoption.uuid.empty() ? random_uuid() : adoption.uuid);

  const pugi::xml_node devices = domain.child("devices");
  give_mac_addresses(devices);
  std::set<std::string> names;
  for (const pugi::xml_node disk : devices.children("disk")) {
    if (!xml::is_replicated(disk)) continue;
    adoption.disks.push_back(adopt_disk(disk, folder, adoption.notices));
    if (!names.insert(adoption.disks.back().name).second)
      fail("two disks are named {}. Give each its own <target dev>.", adoption.disks.back().name);
  }
  if (names.empty()) fail("the domain has no disk, so there is nothing to carry between machines.");
  if (names.size() > kMaxDisks) fail("the domain has {} disks, and the limit is {}.", names.size(), kMaxDisks);

  adopt_variables(domain.child("os"), folder, adoption);
  adopt_tpm(devices.child("tpm").child("backend"), folder, adoption);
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
  xml::set_guest_uuid(domain, "");
  xml::remove_children(domain, "hwuuid");
  for (const pugi::xml_node interface : domain.child("devices").children("interface"))
    xml::remove_children(interface, "mac");
  give_mac_addresses(domain.child("devices"));
  return xml::text_of(document);
}

}  // namespace vmroam
