// Making this machine's domain of a VM's definition.
#include <unistd.h>

#include "agent/hypervisor/portability.hpp"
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

  xml::remove_children(disk, "source");
  xml::remove_children(disk, "backingStore");
  pugi::xml_node source = xml::set(xml::set(disk, "type", "network").append_child("source"), "protocol", "nbd");
  xml::set(source, "name", fmt::format("{}-{}", place.tag.run, disk.child("target").attribute("dev").value()));
  xml::set(xml::set(source.append_child("host"), "transport", "unix"), "socket", place.nbd_socket);
}

void eject_if_missing(pugi::xml_node disk, std::vector<std::string>& notices) {
  const pugi::xml_node source = disk.child("source");
  const std::string path = std::string(source.attribute("file").value()) + source.attribute("dev").value();
  if (path.empty() || ::access(path.c_str(), F_OK) == 0 || errno != ENOENT) return;
  notices.push_back(fmt::format("{} is not on this machine, so drive {} is empty.", path,
                                disk.child("target").attribute("dev").value()));
  xml::remove_children(disk, "source");
}

void do_without_spice(pugi::xml_node devices, std::vector<std::string>& notices) {
  for (const pugi::xml_node& device : std::vector(devices.begin(), devices.end())) {
    const std::string type = xml::keyword(device, "type");
    if (type == "spice" && std::string_view(device.name()) == "graphics") {
      notices.emplace_back("this machine's QEMU lacks SPICE, so the display is VNC, without sound.");
      device.parent().insert_child_after("graphics", device).append_attribute("type") = "vnc";
      xml::set(device.next_sibling().append_child("listen"), "type", "none");
    }
    if (type.starts_with("spice")) devices.remove_child(device);
  }
}

// We run swtpm ourselves, so that its state is in a file that we may read whatever user libvirt runs as.
bool place_tpm(pugi::xml_node devices, const std::string& socket) {
  pugi::xml_node tpm = devices.child("tpm");
  if (const std::string type = xml::keyword(tpm.child("backend"), "type"); type != "emulator" && type != "external")
    return false;
  tpm.remove_child("backend");
  pugi::xml_node source = xml::set(tpm.append_child("backend"), "type", "external").append_child("source");
  xml::set(xml::set(xml::set(source, "type", "unix"), "mode", "connect"), "path", socket);
  return true;
}

void tag(pugi::xml_node domain, const DomainTag& value) {
  pugi::xml_node metadata = xml::child(domain, "metadata");
  xml::remove_children(metadata, "vmroam:vm");
  const std::string element = value.element();
  metadata.append_buffer(element.data(), element.size());
}

// The guest keeps its network card, and finds NAT behind it.
void replace_missing_network(pugi::xml_node interface, const DomainPlace& place, std::vector<std::string>& notices) {
  const std::string type = xml::keyword(interface, "type");
  const pugi::xml_node source = interface.child("source");
  const std::string name = source.attribute(type == "direct" ? "dev" : type.c_str()).value();
  xml::remove_children(interface, "target");  // the name of a tap device that libvirt made elsewhere
  if (type == "network"
          ? place.has_network(name)
          : (type != "bridge" && type != "direct") || ::access(("/sys/class/net/" + name).c_str(), F_OK) == 0)
    return;
  notices.push_back(fmt::format("this machine has no {} '{}', so the guest gets NAT in its place.",
                                type == "direct" ? "network device" : type, name));
  xml::set(interface, "type", "user");
  for (const char* element : {"source", "virtualport", "vlan", "filterref", "bandwidth", "port", "script"})
    xml::remove_children(interface, element);
}

void place_devices(pugi::xml_node devices, const DomainPlace& place, std::vector<std::string>& notices) {
  for (const pugi::xml_node disk : devices.children("disk")) {
    if (xml::is_replicated(disk)) {
      place_disk(disk, place);
    } else {
      eject_if_missing(disk, notices);
    }
  }
  for (const pugi::xml_node interface : devices.children("interface"))
    replace_missing_network(interface, place, notices);
  for (const pugi::xpath_node& found : devices.select_nodes("hostdev")) {
    const pugi::xml_node device = found.node();
    if (xml::keyword(device, "type") != "usb" || xml::usb_device_is_here(device)) continue;
    notices.push_back(
        fmt::format("{} is not plugged into this machine, so the guest goes without it.", xml::usb_name(device)));
    devices.remove_child(device);
  }
  if (const pugi::xml_node emulator = devices.child("emulator"); ::access(emulator.child_value(), X_OK) != 0)
    devices.remove_child(emulator);
}

}  // namespace

Domain make_domain(const std::string& xml, const DomainPlace& place) {
  pugi::xml_document document;
  pugi::xml_node domain = xml::parse(document, xml, "domain");
  Domain result;
  domain.remove_attribute("id");
  xml::child(domain, "name").text() = place.name.c_str();
  xml::set_uuid(domain, place.uuid);
  tag(domain, place.tag);

  const pugi::xml_node devices = domain.child("devices");
  if (place.booting) {
    choose_hardware(domain, place, result.notices);
    if (!place.host.spice) do_without_spice(devices, result.notices);
  } else {
    require_hardware(domain, place.host);
  }
  const pugi::xml_node os = domain.child("os");
  result.has_nvram = xml::keyword(os, "firmware") == "efi" || xml::keyword(os.child("loader"), "type") == "pflash";
  if (result.has_nvram) xml::child(os, "nvram").text() = place.nvram_file.c_str();
  place_devices(devices, place, result.notices);
  result.has_tpm = place_tpm(devices, place.tpm_socket);
  result.xml = xml::text_of(document);
  return result;
}

std::string uuid_in(const std::string& definition) {
  pugi::xml_document document;
  return std::string(trimmed(xml::parse(document, definition, "domain").child_value("uuid")));
}

}  // namespace vmroam
