#include "agent/hypervisor/portability.hpp"

#include <cstring>

#include "common/error.hpp"

namespace vmroam {
namespace {

bool offers(const HostProfile& host, const std::string& machine_type) {
  return std::ranges::count(host.machine_types, machine_type) != 0;
}

// "" for one that has no versions that we know.
std::string family_of(const std::string& machine_type) {
  if (machine_type.empty() || machine_type == "pc" || machine_type.starts_with("pc-i440fx-")) return "pc-i440fx-";
  return machine_type == "q35" || machine_type.starts_with("pc-q35-") ? "pc-q35-" : "";
}

void emulate(pugi::xml_node domain, std::vector<std::string>& notices) {
  notices.emplace_back("KVM does not work here, so the VM runs under software emulation, which is much slower.");
  xml::set(domain, "type", "qemu");
  for (const char* feature : {"hyperv", "kvm", "pvspinlock"}) xml::remove_children(domain.child("features"), feature);
}

void pin_machine_type(pugi::xml_node type, const DomainPlace& place, std::vector<std::string>& notices) {
  const std::string wanted = type.attribute("machine").value();
  const std::string family = family_of(wanted);
  const std::string architecture = xml::keyword(type, "arch");
  const bool has_version = !family.empty() && wanted.starts_with(family);
  if (family.empty() || (!architecture.empty() && architecture != "x86_64") ||
      (has_version && offers(place.host.profile, wanted)))
    return;

  // The newest of those that the most machines have.
  std::string best;
  ptrdiff_t best_count = 0;
  for (const std::string& candidate : place.host.profile.machine_types) {
    const ptrdiff_t count =
        std::ranges::count_if(place.fleet, [&](const HostProfile& host) { return offers(host, candidate); });
    if (!candidate.starts_with(family) || count < best_count ||
        (count == best_count && ::strverscmp(candidate.c_str(), best.c_str()) < 0))
      continue;
    best = candidate;
    best_count = count;
  }
  if (best.empty()) return;
  if (has_version)
    notices.push_back(
        fmt::format("this machine's QEMU lacks machine type {}, so the VM is a {} from now on.", wanted, best));
  xml::set(type, "machine", best);
}

// The guest's own topology and features stay.
void pin_cpu(pugi::xml_node cpu, const DomainPlace& place) {
  const std::string mode = xml::keyword(cpu, "mode");
  const bool follows_host = mode == "host-model" || mode == "host-passthrough" || mode == "maximum";
  if (cpu.empty() || place.fleet_cpu.empty() || !(follows_host || place.replace_custom_cpu)) return;
  if (!follows_host) xml::remove_children(cpu, "feature");
  for (const char* element : {"model", "vendor", "cache", "maxphysaddr"}) xml::remove_children(cpu, element);
  cpu.remove_attributes();
  xml::set(xml::set(xml::set(cpu, "mode", "custom"), "match", "exact"), "check", "none");

  pugi::xml_document document;
  for (const pugi::xml_node part : xml::parse(document, place.fleet_cpu, "cpu").children()) {
    const bool is_feature = std::string_view(part.name()) == "feature";
    if (!is_feature || cpu.find_child_by_attribute("feature", "name", part.attribute("name").value()).empty())
      cpu.append_copy(part);
  }
}

// So that the agent can read it, and send it ahead.
void share_memory(pugi::xml_node domain) {
  if (!domain.child("memoryBacking").empty()) return;
  pugi::xml_node backing = domain.append_child("memoryBacking");
  xml::set(backing.append_child("source"), "type", "memfd");
  xml::set(backing.append_child("access"), "mode", "shared");
}

}  // namespace

void choose_hardware(pugi::xml_node domain, const DomainPlace& place, std::vector<std::string>& notices) {
  if (xml::keyword(domain, "type") == "kvm" && !place.host.profile.kvm) emulate(domain, notices);
  pin_machine_type(domain.child("os").child("type"), place, notices);
  pin_cpu(domain.child("cpu"), place);
  // An emulated guest's memory is checked as it moves.
  const bool is_read = !place.host.qemu_user && (place.warm_memory || xml::keyword(domain, "type") == "qemu");
  if (is_read && place.must_share_memory) share_memory(domain);
}

void require_hardware(pugi::xml_node domain, const HostAbilities& host) {
  if (xml::keyword(domain, "type") == "kvm" && !host.profile.kvm)
    fail("the guest runs under KVM, which does not work on this machine.");
  const std::string machine_type = domain.child("os").child("type").attribute("machine").value();
  if (!family_of(machine_type).empty() && !offers(host.profile, machine_type))
    fail("this machine's QEMU lacks the guest's machine type, {}.", machine_type);
}

bool is_emulated(const std::string& guest_xml) {
  pugi::xml_document document;
  return xml::keyword(xml::parse(document, guest_xml, "domain"), "type") == "qemu";
}

std::string with_machine_type_of(const std::string& definition, const std::string& guest_xml, const HostProfile& host) {
  pugi::xml_document ours;
  pugi::xml_document guests;
  const pugi::xml_node type = xml::parse(ours, definition, "domain").child("os").child("type");
  const std::string wanted = type.attribute("machine").value();
  const std::string running =
      xml::parse(guests, guest_xml, "domain").child("os").child("type").attribute("machine").value();
  if (wanted == running || offers(host, wanted) || family_of(wanted) != family_of(running)) return definition;
  xml::set(type, "machine", running);
  return xml::text_of(ours);
}

std::string without_usb_devices(const std::string& guest_xml) {
  pugi::xml_document document;
  pugi::xml_node devices = xml::parse(document, guest_xml, "domain").child("devices");
  while (devices.remove_child(devices.find_child_by_attribute("hostdev", "type", "usb"))) {
  }
  return xml::text_of(document);
}

std::vector<std::string> obstacles_to_moving(const std::string& definition) {
  static constexpr std::array<std::pair<const char*, const char*>, 5> kObstacles = {{
      {"devices/video/model/acceleration[@accel3d = 'yes'] | devices/graphics/gl[@enable = 'yes']",
       "3D acceleration (virgl)"},
      {"devices/filesystem[driver/@type = 'virtiofs']", "a shared folder (virtiofs)"},
      {"devices/filesystem[not(driver/@type = 'virtiofs')]", "a shared folder (9p)"},
      {"cpu/feature[@name = 'invtsc' and not(@policy = 'disable')]", "the CPU feature invtsc"},
      {"devices/hostdev[@type != 'usb'] | devices/interface[@type = 'hostdev']", "a passed-through PCI or SCSI device"},
  }};
  pugi::xml_document document;
  const pugi::xml_node domain = xml::parse(document, definition, "domain");
  std::vector<std::string> warnings;
  for (const auto& [query, what] : kObstacles) {
    if (domain.select_node(query).node().empty()) continue;
    warnings.push_back(
        fmt::format("this VM has {}, with which it can be neither suspended nor moved while it runs. Remove that with "
                    "'vmctl edit', or move it with 'vmctl resume --cold'.",
                    what));
  }
  return warnings;
}

}  // namespace vmroam
