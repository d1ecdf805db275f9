// Making this machine's domain of a VM's definition.
#include <unistd.h>

#include "agent/hypervisor/domain_xml.hpp"
#include "agent/hypervisor/xml.hpp"
#include "common/error.hpp"
#include "common/hash.hpp"
#include "common/os/loop.hpp"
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

void emulate(pugi::xml_node domain, std::vector<std::string>& notices) {
  notices.emplace_back("KVM does not work here, so the VM runs under software emulation, which is much slower.");
  xml::set(domain, "type", "qemu");
  if (const pugi::xml_node cpu = domain.child("cpu"); xml::keyword(cpu, "mode") == "host-passthrough") {
    xml::set(cpu, "mode", "host-model").remove_attribute("migratable");
    xml::remove_children(cpu, "cache");
  }
  for (const char* feature : {"hyperv", "kvm", "pvspinlock"}) xml::remove_children(domain.child("features"), feature);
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
  if (xml::keyword(tpm.child("backend"), "type") != "emulator") return false;
  tpm.remove_child("backend");
  pugi::xml_node source = xml::set(tpm.append_child("backend"), "type", "external").append_child("source");
  xml::set(xml::set(xml::set(source, "type", "unix"), "mode", "connect"), "path", socket);
  return true;
}

void tag(pugi::xml_node domain, const DomainTag& value) {
  const pugi::xml_node metadata = xml::child(domain, "metadata");
  xml::remove_children(metadata, "vmroam:vm");
  const pugi::xml_node element = xml::set(xml::child(metadata, "vmroam:vm"), "xmlns:vmroam", kTagNamespace);
  xml::set(xml::set(element, "id", std::to_string(number(value.vm))), "run", value.run);
}

}  // namespace

Domain make_domain(const std::string& definition, const DomainPlace& place) {
  pugi::xml_document document;
  const pugi::xml_node domain = xml::parse(document, definition, "domain");
  Domain result;
  xml::child(domain, "name").text() = place.name.c_str();
  if (place.uuid_is_taken) xml::set_uuid(domain, hex(digest(memory_of(place.tag.vm))).substr(0, 32));
  tag(domain, place.tag);
  if (xml::keyword(domain, "type") == "kvm" && !place.host.kvm) emulate(domain, result.notices);

  const pugi::xml_node os = domain.child("os");
  result.has_nvram = xml::keyword(os, "firmware") == "efi" || xml::keyword(os.child("loader"), "type") == "pflash";
  if (result.has_nvram) xml::child(os, "nvram").text() = place.nvram_file.c_str();

  const pugi::xml_node devices = domain.child("devices");
  for (const pugi::xml_node disk : devices.children("disk")) {
    if (xml::is_replicated(disk)) {
      place_disk(disk, place);
    } else {
      eject_if_missing(disk, result.notices);
    }
  }
  if (!place.host.spice) do_without_spice(devices, result.notices);
  result.has_tpm = place_tpm(devices, place.tpm_socket);
  result.xml = xml::text_of(document);
  return result;
}

std::string uuid_in(const std::string& definition) {
  pugi::xml_document document;
  return std::string(trimmed(xml::parse(document, definition, "domain").child_value("uuid")));
}

std::optional<DomainTag> parse_tag(std::string_view element) {
  pugi::xml_document document;
  if (!document.load_buffer(element.data(), element.size())) return std::nullopt;
  const pugi::xml_node node = document.document_element();
  return DomainTag{VmId{node.attribute("id").as_ullong()}, node.attribute("run").value()};
}

}  // namespace vmroam
