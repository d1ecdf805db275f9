#include "agent/hypervisor/portability.hpp"

#include <cstring>

#include "agent/hypervisor/uefi.hpp"
#include "agent/hypervisor/unreplicated_writes.hpp"
#include "common/error.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

constexpr unsigned long kFirstQemuToReportTopologyFeatures = 10'000'000;

bool offers(const HostProfile& host, const std::string& machine_type) {
  return std::ranges::count(host.machine_types, machine_type) != 0;
}

// "" for one that has no versions that we know.
std::string family_of(const std::string& type) {
  if (type.empty() || type == "pc" || type == "ubuntu" || type.starts_with("pc-i440fx-")) return "pc-i440fx-";
  return type == "q35" || type == "ubuntu-q35" || type.starts_with("pc-q35-") ? "pc-q35-" : "";
}

// Distributions add types of their own, like pc-q35-noble, which no other has and whose names say nothing of their age.
bool is_upstream_type(const std::string& type) {
  return type.find_first_not_of("0123456789.", family_of(type).size()) == std::string::npos;
}

std::vector<std::string> machines_lacking(const std::string& type, const DomainPlace& place) {
  std::vector<std::string> names;
  for (const FleetHost& host : place.others) {
    if (!offers(host.profile, type)) names.push_back(host.name);
  }
  return names;
}

void emulate(pugi::xml_node domain, std::vector<std::string>& notices) {
  notices.emplace_back("KVM does not work here, so the VM runs under software emulation, which is much slower.");
  xml::set(domain, "type", "qemu");
  for (const char* feature : {"hyperv", "kvm", "pvspinlock"}) xml::remove_children(domain.child("features"), feature);
}

// The newest of those that the most machines have, or "".
std::string best_machine_type(const std::string& family, const DomainPlace& place) {
  const auto rank = [&](const std::string& type) {
    return std::pair(-std::ssize(machines_lacking(type, place)), is_upstream_type(type));
  };
  std::string best;
  for (const std::string& type : place.host.profile.machine_types) {
    if (!type.starts_with(family)) continue;
    if (best.empty() || rank(type) > rank(best) ||
        (rank(type) == rank(best) && ::strverscmp(type.c_str(), best.c_str()) > 0))
      best = type;
  }
  return best;
}

void pin_machine_type(pugi::xml_node type, const DomainPlace& place, std::vector<std::string>& notices) {
  const std::string wanted = type.attribute("machine").value();
  const std::string family = family_of(wanted);
  const std::string architecture = xml::keyword(type, "arch");
  if (family.empty() || (!architecture.empty() && architecture != "x86_64")) return;
  std::string best = best_machine_type(family, place);
  if (best.empty()) return;

  const std::vector<std::string> missing = machines_lacking(wanted, place);
  if (!offers(place.host.profile, wanted)) {
    if (wanted.starts_with(family))
      notices.push_back(
          fmt::format("this machine's QEMU lacks machine type {}, so the VM is a {} from now on.", wanted, best));
  } else if (missing.size() > machines_lacking(best, place).size()) {
    notices.push_back(fmt::format("the QEMU of {} lacks machine type {}, so the VM runs as a {}.",
                                  joined(missing, " and "), wanted, best));
  } else {
    best = wanted;
  }
  if (const std::vector<std::string> names = machines_lacking(best, place); !names.empty())
    notices.push_back(fmt::format("the QEMU of {} lacks machine type {}, so the VM can only boot there.",
                                  joined(names, " and "), best));
  xml::set(type, "machine", best);
}

void require_feature(pugi::xml_node cpu, const std::string& name) {
  xml::set(xml::set(cpu.append_child("feature"), "policy", "require"), "name", name);
}

// The guest's own topology and features stay. Returns false if the definition's own model stays too.
bool pin_cpu(pugi::xml_node cpu, const FleetCpu& common, bool replace_custom) {
  const std::string mode = xml::keyword(cpu, "mode");
  const bool follows_host = mode == "host-model" || mode == "host-passthrough" || mode == "maximum";
  if (cpu.empty() || common.model.empty() || !(follows_host || replace_custom)) return false;
  if (!follows_host) xml::remove_children(cpu, "feature");
  for (const char* element : {"model", "vendor", "cache", "maxphysaddr"}) xml::remove_children(cpu, element);
  cpu.remove_attributes();
  xml::set(xml::set(xml::set(cpu, "mode", "custom"), "match", "exact"), "check", "none");

  const pugi::xml_node model = xml::set(cpu.prepend_child("model"), "fallback", "forbid");
  model.text() = common.model.c_str();
  if (!common.vendor_id.empty()) xml::set(model, "vendor_id", common.vendor_id);
  for (const std::string& name : common.added_features) {
    if (cpu.find_child_by_attribute("feature", "name", name.c_str()).empty()) require_feature(cpu, name);
  }
  return true;
}

// virt-manager turns it on for Windows. It is a part of Intel's nested virtualisation, and QEMU does not start without.
pugi::xml_node enlightened_vmcs(pugi::xml_node domain) {
  return domain.select_node("features/hyperv/evmcs[@state = 'on']").node();
}

void choose_cpu(pugi::xml_node domain, const DomainPlace& place, std::vector<std::string>& notices) {
  const FleetCpu common =
      choose_fleet_cpu(xml::keyword(domain, "type") == "kvm", place.host, place.others, place.features_of);
  if (pin_cpu(domain.child("cpu"), common, place.replace_custom_cpu)) {
    notices.insert(notices.end(), common.left_out.begin(), common.left_out.end());
  } else if (const pugi::xml_node model = domain.child("cpu").child("model");
             !model.empty() && model.attribute("vendor_id").empty() && !common.of_other_vendor.empty()) {
    xml::set(model, "vendor_id", common.vendor_id);
  }
  if (!common.of_other_vendor.empty()) notices.push_back(other_vendor_warning(common.of_other_vendor));
  if (const pugi::xml_node evmcs = enlightened_vmcs(domain); !evmcs.empty() && !common.features.contains("vmx")) {
    notices.emplace_back(
        "the VM runs without hv-evmcs, which needs Intel's nested virtualisation on every machine. Only Hyper-V inside "
        "the guest uses it.");
    evmcs.parent().remove_child(evmcs);
  }
}

void remove_features(pugi::xml_node cpu, bool (*is_unwanted)(const std::string&)) {
  for (const pugi::xpath_node& feature : cpu.select_nodes("feature")) {
    if (is_unwanted(feature.node().attribute("name").value())) cpu.remove_child(feature.node());
  }
}

bool looks_like_intel(pugi::xml_node domain, const HostAbilities& host) {
  const pugi::xml_node model = domain.child("cpu").child("model");
  if (const std::string vendor_id = model.attribute("vendor_id").value(); !vendor_id.empty())
    return vendor_id == vendor_id_of("Intel");
  if (xml::keyword(domain, "type") == "kvm") return host.profile.kvm_cpu && host.profile.kvm_cpu->vendor == "Intel";
  const auto found = host.model_vendors.find(model.child_value());
  return found != host.model_vendors.end() && found->second == "Intel";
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
  choose_cpu(domain, place, notices);
  // An emulated guest's memory is checked as it moves.
  const bool is_read = !place.host.qemu_user && (place.warm_memory || xml::keyword(domain, "type") == "qemu");
  if (is_read && place.must_share_memory) share_memory(domain);
}

void require_hardware(pugi::xml_node domain, const HostAbilities& host) {
  if (xml::keyword(domain, "type") == "kvm" && !host.profile.kvm)
    fail("the guest runs under KVM, which does not work on this machine. 'vmctl doctor' says why.");
  const std::string machine_type = domain.child("os").child("type").attribute("machine").value();
  if (!family_of(machine_type).empty() && !offers(host.profile, machine_type))
    fail("this machine's QEMU lacks the guest's machine type, {}.", machine_type);
  if (!enlightened_vmcs(domain).empty() && host.profile.kvm_cpu && !host.profile.kvm_cpu->features.contains("vmx"))
    fail("the guest runs with hv-evmcs, which needs Intel's nested virtualisation, and this machine has none.");
  if (!host.displays.contains("spice") && !domain.select_node("devices/*[starts-with(@type, 'spice')]").node().empty())
    fail(
        "the guest has a SPICE display, and this machine's QEMU lacks SPICE. On Debian 13, install "
        "qemu-system-modules-spice.");
}

void restate_cpu(pugi::xml_node domain, const DomainPlace& place) {
  pugi::xml_node cpu = domain.child("cpu");
  if (xml::keyword(cpu, "check") != "full") return;
  if (std::ranges::none_of(place.features_of("Haswell"), is_vmx_detail)) remove_features(cpu, is_vmx_detail);

  const auto has_several = [&](const char* parts) { return cpu.child("topology").attribute(parts).as_uint() > 1; };
  if (!has_several("dies") && !has_several("cores") && !has_several("threads")) return;
  remove_features(cpu, follows_topology);
  if (place.host.qemu_version < kFirstQemuToReportTopologyFeatures) return;
  require_feature(cpu, "ht");
  if (!looks_like_intel(domain, place.host)) require_feature(cpu, "cmp_legacy");
}

bool is_emulated(const std::string& guest_xml) {
  pugi::xml_document document;
  return xml::keyword(xml::parse(document, guest_xml, "domain"), "type") == "qemu";
}

std::string with_hardware_of(const std::string& definition, const std::string& guest_xml, const HostProfile& host) {
  pugi::xml_document ours;
  pugi::xml_document guests;
  const pugi::xml_node domain = xml::parse(ours, definition, "domain");
  const pugi::xml_node guest = xml::parse(guests, guest_xml, "domain");
  const pugi::xml_node type = domain.child("os").child("type");
  const std::string wanted = type.attribute("machine").value();
  const std::string running = guest.child("os").child("type").attribute("machine").value();
  const bool pins_type = wanted != running && !offers(host, wanted) && family_of(wanted) == family_of(running);
  if (pins_type) xml::set(type, "machine", running);
  return record_uefi(domain, guest) || pins_type ? xml::text_of(ours) : definition;
}

std::string with_cpu_vendor(const std::string& guest_xml, const HostProfile& host) {
  pugi::xml_document document;
  const pugi::xml_node domain = xml::parse(document, guest_xml, "domain");
  const pugi::xml_node model = domain.child("cpu").child("model");
  const std::string vendor_id = host.kvm_cpu ? vendor_id_of(host.kvm_cpu->vendor) : "";
  if (xml::keyword(domain, "type") != "kvm" || model.empty() || !model.attribute("vendor_id").empty() ||
      vendor_id.empty())
    return guest_xml;
  xml::set(model, "vendor_id", vendor_id);
  return xml::text_of(document);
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
  for (const pugi::xpath_node& lun : domain.select_nodes("devices/disk[@device = 'lun']")) {
    warnings.push_back(
        fmt::format("drive {} is a device that is passed through. What it holds is not replicated, and with it the VM "
                    "can be neither suspended nor moved while it runs.",
                    xml::drive_name(lun.node())));
  }
  std::ranges::copy(unreplicated_parts(definition), std::back_inserter(warnings));
  if (xml::keyword(domain.child("os").child("smbios"), "mode") == "host")
    warnings.emplace_back(
        "this VM is shown its host's SMBIOS tables, so it sees other serial numbers on each machine.");
  if (!domain.select_nodes("*[local-name() = 'commandline']").empty())
    warnings.emplace_back("this VM has arguments of its own for QEMU. Any file that they name is not replicated.");
  return warnings;
}

}  // namespace vmroam
