// Making this machine's domain of a VM's definition.
#include "agent/hypervisor/device_rules.hpp"
#include "agent/hypervisor/portability.hpp"
#include "agent/hypervisor/uefi.hpp"
#include "agent/hypervisor/xml.hpp"
#include "common/error.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

void place_disk(pugi::xml_node disk, const DomainPlace& place) {
  pugi::xml_node driver = xml::set(xml::set(xml::child(disk, "driver"), "name", "qemu"), "type", "raw");
  // While the agent is away the guest must wait, and never see an error.
  xml::set(xml::set(driver, "error_policy", "stop"), "rerror_policy", "stop");
  driver.remove_attribute("io");
  if (xml::keyword(driver, "cache") == "unsafe") driver.remove_attribute("cache");

  for (const char* element : {"source", "backingStore", "transient", "shareable"}) xml::remove_children(disk, element);
  pugi::xml_node source = xml::set(xml::set(disk, "type", "network").append_child("source"), "protocol", "nbd");
  xml::set(source, "name", fmt::format("{}-{}", place.tag.run, xml::drive_name(disk)));
  xml::set(xml::set(source.append_child("host"), "transport", "unix"), "socket", place.nbd_socket);
}

bool is_run_by_us(pugi::xml_node tpm) {
  const std::string type = xml::keyword(tpm.child("backend"), "type");
  return type == "emulator" || type == "external";
}

// We run swtpm ourselves, so that its state is in a file that we may read whatever user libvirt runs as.
bool place_tpm(pugi::xml_node devices, const std::string& socket) {
  pugi::xml_node tpm = devices.child("tpm");
  if (!is_run_by_us(tpm)) return false;
  tpm.remove_child("backend");
  pugi::xml_node source = xml::set(tpm.append_child("backend"), "type", "external").append_child("source");
  xml::set(xml::set(xml::set(source, "type", "unix"), "mode", "connect"), "path", socket);
  return true;
}

void tag(pugi::xml_node domain, DomainTag value) {
  value.uuid = domain.child_value("uuid");
  pugi::xml_node metadata = xml::child(domain, "metadata");
  xml::remove_children(metadata, "vmroam:vm");
  const std::string element = value.element();
  metadata.append_buffer(element.data(), element.size());
}

}  // namespace

Domain make_domain(const std::string& xml, const DomainPlace& place) {
  pugi::xml_document document;
  pugi::xml_node domain = xml::parse(document, xml, "domain");
  Domain result;
  domain.remove_attribute("id");
  xml::child(domain, "name").text() = place.name.c_str();
  const std::string guest_uuid = xml::guest_uuid(domain);
  xml::set_uuid(domain, xml::canonical_uuid(place.uuid));
  xml::set_guest_uuid(domain, guest_uuid);
  tag(domain, place.tag);

  const pugi::xml_node devices = domain.child("devices");
  if (place.booting) {
    choose_hardware(domain, place, result.notices);
  } else {
    require_hardware(domain, place.host);
    restate_cpu(domain, place);
  }
  result.firmware.uefi = place_uefi(domain, place, result.notices);
  result.firmware.keeps_variables = place.variables_bytes != 0;
  apply_device_rules(domain, place, result.notices);
  for (const pugi::xml_node disk : devices.children("disk")) {
    if (xml::is_replicated(disk)) place_disk(disk, place);
  }
  result.risky_parts = risky_parts_of(domain);
  result.firmware.tpm = place_tpm(devices, place.tpm_socket);
  result.xml = xml::text_of(document);
  return result;
}

std::string plain_domain(const std::string& xml, const std::string& name, const PlainFiles& files) {
  pugi::xml_document document;
  pugi::xml_node domain = xml::parse(document, xml, "domain");
  xml::child(domain, "name").text() = name.c_str();
  for (const pugi::xpath_node& ours : domain.select_nodes("metadata/*[starts-with(namespace-uri(), 'urn:vmroam:')]"))
    xml::remove(ours.node());
  for (pugi::xml_node disk : domain.child("devices").children("disk")) {
    if (!xml::is_replicated(disk)) continue;
    pugi::xml_node driver = xml::set(xml::set(xml::child(disk, "driver"), "name", "qemu"), "type", files.disk_format);
    for (const char* policy : {"error_policy", "rerror_policy"}) driver.remove_attribute(policy);
    xml::remove_children(xml::set(disk, "type", "file"), "source");
    xml::set(disk.insert_child_after("source", driver), "file",
             fmt::format("{}/{}.{}", files.folder, xml::drive_name(disk), files.disk_format));
  }
  if (const pugi::xml_node os = domain.child("os"); !os.child("nvram").empty() || xml::keyword(os, "firmware") == "efi")
    xml::child(os, "nvram").text() = files.variables.c_str();
  if (pugi::xml_node tpm = domain.child("devices").child("tpm"); is_run_by_us(tpm)) {
    tpm.remove_child("backend");
    pugi::xml_node backend = xml::set(xml::set(tpm.prepend_child("backend"), "type", "emulator"), "version", "2.0");
    xml::set(backend, "persistent_state", "yes");
    xml::set(xml::set(backend.append_child("source"), "type", "dir"), "path", files.tpm_folder);
  }
  return xml::text_of(document);
}

// Linux waits for a virtio disk for ever. Windows, which asks for Hyper-V, waits for none.
bool has_disk_timeouts(const std::string& guest_xml) {
  pugi::xml_document document;
  return !xml::parse(document, guest_xml, "domain")
              .select_nodes("devices/disk[@device = 'disk']/target[@bus != 'virtio'] | features/hyperv")
              .empty();
}

std::string uuid_in(const std::string& definition) {
  pugi::xml_document document;
  return std::string(trimmed(xml::parse(document, definition, "domain").child_value("uuid")));
}

}  // namespace vmroam
