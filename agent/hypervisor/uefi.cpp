#include "agent/hypervisor/uefi.hpp"

#include <fnmatch.h>

#include "common/error.hpp"
#include "common/hash.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam {
namespace {

// libvirt keeps one element of each namespace, so this cannot be the namespace of the domain's tag.
constexpr const char* kUefiNamespace = "urn:vmroam:uefi:1";

// What firmware must be for a domain. Whatever is 0 or missing may be anything.
struct UefiNeeds {
  uint64_t code_bytes = 0;
  uint64_t variables_bytes = 0;
  std::optional<bool> secure_boot;
  std::optional<bool> enrolled_keys;

  bool are_met_by(const UefiFirmware& firmware) const {
    const uint64_t blank_bytes = firmware.blank_variables.size_bytes;
    return (code_bytes == 0 || code_bytes == firmware.code.size_bytes) &&
           (variables_bytes == 0 || blank_bytes == 0 || variables_bytes == blank_bytes) &&
           secure_boot.value_or(firmware.secure_boot) == firmware.secure_boot &&
           enrolled_keys.value_or(firmware.enrolled_keys) == firmware.enrolled_keys;
  }
};

pugi::xml_node uefi_record_in(pugi::xml_node domain) {
  return domain.child("metadata").find_child_by_attribute("xmlns:uefi", kUefiNamespace);
}

std::string loader_path(pugi::xml_node os) { return std::string(trimmed(os.child_value("loader"))); }

std::optional<bool> firmware_feature(pugi::xml_node os, const char* name) {
  const pugi::xml_node feature = os.child("firmware").find_child_by_attribute("feature", "name", name);
  return feature.empty() ? std::nullopt : std::optional(xml::keyword(feature, "enabled") == "yes");
}

// It changes when the user edits which firmware the definition asks for.
std::string request_of(pugi::xml_node os) {
  const std::string request = fmt::format("{} {} {}", loader_path(os), xml::keyword(os.child("loader"), "secure"),
                                          xml::text_of(os.child("firmware")));
  return hex(digest(bytes_of(request))).substr(0, 16);
}

UefiNeeds needs_of(pugi::xml_node domain, const DomainPlace& place) {
  const pugi::xml_node os = domain.child("os");
  const pugi::xml_node record = uefi_record_in(domain);
  UefiNeeds needs;
  needs.secure_boot = firmware_feature(os, "secure-boot");
  if (xml::keyword(os.child("loader"), "secure") == "yes") needs.secure_boot = true;
  if (!record.empty() && (!place.booting || record.attribute("request").value() == request_of(os)))
    needs.secure_boot = xml::keyword(record, "secure_boot") == "yes";
  if (!place.booting) needs.code_bytes = record.attribute("code_bytes").as_ullong();

  if (place.variables_bytes == 0) {
    needs.enrolled_keys = firmware_feature(os, "enrolled-keys");  // only the blank variables differ in that
  } else if (const uint64_t recorded = record.attribute("variables_bytes").as_ullong(); recorded != 0) {
    needs.variables_bytes = recorded;
  } else if (xml::keyword(os.child("loader"), "format") != "qcow2") {
    needs.variables_bytes = place.variables_bytes;
  }
  return needs;
}

// The firmware at the path that the domain names, if this machine has such a file. It may have no descriptor.
std::optional<UefiFirmware> named_firmware(pugi::xml_node os, const HostAbilities& host) {
  UefiFirmware named;
  named.code = FlashFile::at(loader_path(os));
  if (named.code.size_bytes == 0) return std::nullopt;
  std::string sibling = named.code.path;
  const size_t word = sibling.rfind("CODE");
  named.blank_variables = FlashFile::at(word == std::string::npos ? "" : sibling.replace(word, 4, "VARS"));
  named.secure_boot = xml::keyword(os.child("loader"), "secure") == "yes";
  named.enrolled_keys = firmware_feature(os, "enrolled-keys").value_or(false);

  const FlashFile blank = FlashFile::at(os.child("nvram").attribute("template").value());
  bool described = false;
  for (const UefiFirmware& firmware : host.firmware) {
    if (firmware.code == named.code && (!std::exchange(described, true) || firmware.blank_variables == blank))
      named = firmware;
  }
  if (blank.size_bytes != 0) named.blank_variables = blank;
  return named;
}

bool suits_machine(const UefiFirmware& firmware, pugi::xml_node domain) {
  const pugi::xml_node os = domain.child("os");
  const bool forbids_smm = xml::keyword(domain.child("features").child("smm"), "state") == "off" ||
                           xml::keyword(os.child("loader"), "secure") == "no";
  const auto matches = [&](const std::string& pattern) {
    return ::fnmatch(pattern.c_str(), os.child("type").attribute("machine").value(), 0) == 0;
  };
  return !(firmware.needs_smm && forbids_smm) && std::ranges::any_of(firmware.machine_types, matches);
}

[[noreturn]] void fail_for_want_of(const UefiNeeds& needs, pugi::xml_node os, const DomainPlace& place) {
  const char* package = "ovmf (edk2-ovmf on Fedora and Arch)";
  if (place.host.firmware.empty())
    fail("this VM needs UEFI firmware, and this machine has none. Install the package {}.", package);
  std::vector<std::string> parts;
  if (needs.code_bytes != 0) parts.push_back(format_size(needs.code_bytes) + " of code");
  if (needs.variables_bytes != 0) parts.push_back(format_size(needs.variables_bytes) + " of variables");
  if (needs.secure_boot) parts.emplace_back(*needs.secure_boot ? "Secure Boot" : "no Secure Boot");
  if (needs.enrolled_keys) parts.emplace_back(*needs.enrolled_keys ? "enrolled keys" : "no enrolled keys");
  parts.push_back(fmt::format("support for {}", os.child("type").attribute("machine").value()));
  const std::string way_out = needs.variables_bytes == 0 ? "'vmctl edit' changes what the VM asks for."
                                                         : "'vmctl resume VM --new-firmware' boots with other "
                                                           "firmware, at the cost of the VM's UEFI variables, such as "
                                                           "its boot entries.";
  fail(
      "this VM needs UEFI firmware with {}, and this machine has none like that. Install the version of the package {} "
      "that has it{}. {}",
      joined(parts), package, loader_path(os).empty() ? "" : fmt::format(", or copy {} here", loader_path(os)),
      way_out);
}

UefiFirmware matching_firmware(UefiNeeds needs, pugi::xml_node domain, const DomainPlace& place) {
  const pugi::xml_node os = domain.child("os");
  if (const std::string path = loader_path(os); !needs.secure_boot && !path.empty())
    needs.secure_boot = path.find("secboot") != std::string::npos || path.find(".ms.") != std::string::npos;
  for (const UefiFirmware& firmware : place.host.firmware) {
    if (needs.are_met_by(firmware) && suits_machine(firmware, domain)) return firmware;
  }
  fail_for_want_of(needs, os, place);
}

void write_record(pugi::xml_node domain, const UefiFirmware& firmware, const UefiNeeds& needs) {
  pugi::xml_node metadata = xml::child(domain, "metadata");
  metadata.remove_child(uefi_record_in(domain));
  pugi::xml_node record = xml::set(metadata.append_child("uefi:firmware"), "xmlns:uefi", kUefiNamespace);
  xml::set(record, "request", request_of(domain.child("os")));
  xml::set(record, "format", firmware.code.format);
  record.append_attribute("code_bytes") = firmware.code.size_bytes;
  record.append_attribute("variables_bytes") = std::max(firmware.blank_variables.size_bytes, needs.variables_bytes);
  xml::set(record, "secure_boot", firmware.secure_boot ? "yes" : "no");
}

// In the one way that every libvirt takes, and that leaves it nothing to choose.
void name_files(pugi::xml_node os, const UefiFirmware& firmware, const std::string& variables, bool smm) {
  os.remove_attribute("firmware");
  for (const char* element : {"firmware", "loader", "nvram"}) xml::remove_children(os, element);
  const pugi::xml_node loader = xml::set(xml::set(os.append_child("loader"), "readonly", "yes"), "type", "pflash");
  const pugi::xml_node nvram = os.append_child("nvram");
  loader.text() = firmware.code.path.c_str();
  nvram.text() = variables.c_str();
  if (smm) xml::set(loader, "secure", "yes");
  if (firmware.blank_variables.size_bytes != 0) xml::set(nvram, "template", firmware.blank_variables.path);
  if (firmware.code.format == "raw") return;
  xml::set(loader, "format", firmware.code.format);
  xml::set(nvram, "format", firmware.code.format);
}

}  // namespace

std::optional<UefiFirmware> place_uefi(pugi::xml_node domain, const DomainPlace& place,
                                       std::vector<std::string>& notices) {
  const pugi::xml_node os = domain.child("os");
  const pugi::xml_node loader = os.child("loader");
  const bool is_uefi = xml::keyword(os, "firmware") == "efi" || xml::keyword(loader, "type") == "pflash";
  if (!is_uefi || xml::keyword(loader, "stateless") == "yes" || xml::keyword(loader, "type") == "rom")
    return std::nullopt;
  if (const std::string architecture = xml::keyword(os.child("type"), "arch");
      (!architecture.empty() && architecture != "x86_64") || xml::keyword(loader, "readonly") == "no") {
    xml::child(os, "nvram").text() = place.nvram_file.c_str();
    return std::nullopt;
  }

  const UefiNeeds needs = needs_of(domain, place);
  std::optional<UefiFirmware> firmware = named_firmware(os, place.host);
  bool smm = xml::keyword(loader, "secure") == "yes";
  if (!firmware || !needs.are_met_by(*firmware)) {
    firmware = matching_firmware(needs, domain, place);
    if (place.booting) smm = firmware->needs_smm;
    if (place.booting && !loader_path(os).empty())
      notices.push_back(
          fmt::format("the VM boots with this machine's {} in the place of {}.", firmware->code.path, loader_path(os)));
  }
  if (place.variables_bytes == 0 && firmware->blank_variables.size_bytes == 0) {
    fail("there are no blank UEFI variables for {}. Name their file as <nvram template='FILE'/> with 'vmctl edit'.",
         firmware->code.path);
  }
  if (smm) xml::set(xml::child(xml::child(domain, "features"), "smm"), "state", "on");
  if (place.booting) write_record(domain, *firmware, needs);
  name_files(os, *firmware, place.nvram_file, smm);
  return firmware;
}

bool record_uefi(pugi::xml_node definition, pugi::xml_node guest) {
  const pugi::xml_node record = uefi_record_in(guest);
  const pugi::xml_node old_record = uefi_record_in(definition);
  if (record.attribute("request").value() != request_of(definition.child("os")) ||
      xml::text_of(record) == xml::text_of(old_record))
    return false;
  pugi::xml_node metadata = xml::child(definition, "metadata");
  metadata.remove_child(old_record);
  metadata.append_copy(record);
  return true;
}

}  // namespace vmroam
