// Making this machine's domain of a VM's definition.
#include <unistd.h>

#include "agent/hypervisor/portability.hpp"
#include "agent/hypervisor/uefi.hpp"
#include "agent/hypervisor/xml.hpp"
#include "common/error.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

constexpr unsigned long kFirstLibvirtWithItco = 9'001'000;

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
      notices.emplace_back(
          "this machine's QEMU lacks SPICE, so the display is VNC, without sound. On Debian 13, install "
          "qemu-system-modules-spice.");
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

// The state of such a card says whether a tap device is behind it, and does not load where none is.
bool needs_tap(pugi::xml_node interface) {
  const std::string model = xml::keyword(interface.child("model"), "type");
  return model.starts_with("virtio") || model == "vmxnet3";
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
  const std::string lack = fmt::format("this machine has no {} '{}'", type == "direct" ? "network device" : type, name);
  for (const char* element : {"source", "virtualport", "vlan", "filterref", "bandwidth", "port", "script"})
    xml::remove_children(interface, element);
  if (place.booting || !needs_tap(interface)) {
    notices.push_back(lack + ", so the guest gets NAT in its place.");
    xml::remove_children(xml::set(interface, "type", "user"), "driver");
  } else if (place.has_network("default")) {
    notices.push_back(lack + ", so the guest gets libvirt's network 'default' in its place.");
    xml::set(xml::set(interface, "type", "network").append_child("source"), "network", "default");
  } else {
    fail(
        "{}, and the guest's {} network card cannot change to user-mode NAT while it runs. Make that {} here, or start "
        "libvirt's network 'default'. With <interface type='user'> in 'vmctl edit', it moves anywhere from its next "
        "boot.",
        lack, xml::keyword(interface.child("model"), "type"), type == "direct" ? "device" : type);
  }
}

// libvirt labels each guest anew, by the means that its machine has. A label that the user chose stays where it can.
void drop_foreign_labels(pugi::xml_node domain, const HostAbilities& host, std::vector<std::string>& notices) {
  for (const pugi::xpath_node& found : domain.select_nodes("seclabel | devices//seclabel")) {
    const pugi::xml_node label = found.node();
    const std::string type = xml::keyword(label, "type");
    const std::string model = xml::keyword(label, "model");
    const bool is_generated =
        label.parent() == domain && (type.empty() || type == "dynamic") && label.child("baselabel").empty();
    if (!is_generated && (model.empty() || host.security_models.contains(model))) continue;
    if (type == "static")
      notices.push_back(
          fmt::format("this machine's libvirt does not use {}, so the guest goes without its label.", model));
    label.parent().remove_child(label);
  }
}

// Every q35 machine has this watchdog, which only newer libvirts can name.
void drop_built_in_watchdog(pugi::xml_node devices, const HostAbilities& host, std::vector<std::string>& notices) {
  const pugi::xml_node watchdog = devices.find_child_by_attribute("watchdog", "model", "itco");
  if (watchdog.empty() || host.libvirt_version >= kFirstLibvirtWithItco) return;
  if (const std::string action = xml::keyword(watchdog, "action"); !action.empty() && action != "reset")
    notices.push_back(fmt::format("this machine's libvirt cannot set the iTCO watchdog's action to '{}'.", action));
  devices.remove_child(watchdog);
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
    restate_cpu(domain, place);
  }
  result.firmware.uefi = place_uefi(domain, place, result.notices);
  result.firmware.keeps_variables = place.variables_bytes != 0;
  drop_foreign_labels(domain, place.host, result.notices);
  drop_built_in_watchdog(devices, place.host, result.notices);
  place_devices(devices, place, result.notices);
  result.firmware.tpm = place_tpm(devices, place.tpm_socket);
  result.xml = xml::text_of(document);
  return result;
}

std::string uuid_in(const std::string& definition) {
  pugi::xml_document document;
  return std::string(trimmed(xml::parse(document, definition, "domain").child_value("uuid")));
}

}  // namespace vmroam
