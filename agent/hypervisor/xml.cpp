#include "agent/hypervisor/xml.hpp"

#include <algorithm>
#include <filesystem>
#include <sstream>

#include "common/error.hpp"
#include "common/model/checkpoint.hpp"
#include "common/os/file_system.hpp"
#include "common/os/loop.hpp"
#include "common/text.hpp"

namespace vmroam::xml {
namespace {

constexpr int kMaxDepth = 64;

struct DepthCheck final : pugi::xml_tree_walker {
  bool for_each(pugi::xml_node& /*node*/) override { return depth() < kMaxDepth; }
};

pugi::xml_node uuid_option(pugi::xml_node domain) {
  return domain.child("qemu:commandline").find_child_by_attribute("qemu:arg", "value", "-uuid");
}

}  // namespace

pugi::xml_node parse(pugi::xml_document& document, std::string_view text) {
  if (text.size() > kMaxDefinitionBytes) fail("the XML is larger than 1 MiB, which is the limit.");
  if (!is_utf8(text)) fail("the XML is neither UTF-8 nor UTF-16. Save it as UTF-8.");
  const pugi::xml_parse_result result =
      document.load_buffer(text.data(), text.size(), pugi::parse_default | pugi::parse_comments, pugi::encoding_utf8);
  if (!result) {
    const auto line = 1 + std::ranges::count(text.substr(0, static_cast<size_t>(result.offset)), '\n');
    fail("the XML is not well formed at line {}: {}. Mend it there, and try again.", line, result.description());
  }
  if (DepthCheck check; !document.traverse(check))
    fail("the XML is nested more than {} deep, which is the limit.", kMaxDepth);
  return document.document_element();
}

pugi::xml_node parse(pugi::xml_document& document, std::string_view text, const char* root) {
  if (std::string_view(parse(document, text).name()) != root) {
    fail("the XML's outermost element is <{}>, not <{}>. 'virsh dumpxml NAME' prints a good one.",
         document.document_element().name(), root);
  }
  return document.document_element();
}

std::string text_of(pugi::xml_node node) {
  std::ostringstream out;
  node.print(out, "  ", pugi::format_indent | pugi::format_attribute_single_quote);
  return out.str();
}

pugi::xml_node child(pugi::xml_node parent, const char* name) {
  const pugi::xml_node found = parent.child(name);
  return found.empty() ? parent.append_child(name) : found;
}

pugi::xml_node set(pugi::xml_node node, const char* attribute, const std::string& value) {
  (node.attribute(attribute).empty() ? node.append_attribute(attribute) : node.attribute(attribute))
      .set_value(value.c_str());
  return node;
}

std::string keyword(pugi::xml_node node, const char* attribute) {
  return lowercase(trimmed(node.attribute(attribute).value()));
}

void remove_children(pugi::xml_node parent, const char* name) {
  while (parent.remove_child(name)) {
  }
}

void set_uuid(pugi::xml_node domain, const std::string& uuid) {
  child(domain, "uuid").text() = uuid.c_str();
  domain.child("sysinfo").child("system").find_child_by_attribute("entry", "name", "uuid").text() = uuid.c_str();
}

std::string canonical_uuid(std::string_view text) {
  std::string digits = lowercase(trimmed(text));
  std::erase(digits, '-');
  if (digits.size() != 32 || digits.find_first_not_of("0123456789abcdef") != std::string::npos)
    return std::string(text);
  for (const size_t dash : {8U, 13U, 18U, 23U}) digits.insert(dash, "-");
  return digits;
}

// QEMU heeds the last -uuid, and libvirt puts these arguments after its own.
void set_guest_uuid(pugi::xml_node domain, const std::string& uuid) {
  if (const pugi::xml_node option = uuid_option(domain); !option.empty()) {
    const pugi::xml_node arguments = option.parent();
    remove(option.next_sibling());
    remove(option);
    if (arguments.first_child().empty()) remove(arguments);
  }
  if (uuid.empty() || canonical_uuid(uuid) == canonical_uuid(domain.child_value("uuid"))) return;
  set(domain, "xmlns:qemu", "http://libvirt.org/schemas/domain/qemu/1.0");
  pugi::xml_node arguments = child(domain, "qemu:commandline");
  set(arguments.prepend_child("qemu:arg"), "value", canonical_uuid(uuid));
  set(arguments.prepend_child("qemu:arg"), "value", "-uuid");
}

std::string guest_uuid(pugi::xml_node domain) {
  if (const pugi::xml_node option = uuid_option(domain); !option.empty())
    return option.next_sibling().attribute("value").value();
  return std::string(trimmed(domain.child_value(domain.child("hwuuid").empty() ? "uuid" : "hwuuid")));
}

pugi::xml_node metadata_in(pugi::xml_node domain, const char* name_space) {
  return domain.child("metadata").find_child([&](pugi::xml_node element) {
    const auto declares_it = [&](pugi::xml_attribute each) { return std::string_view(each.value()) == name_space; };
    return !element.find_attribute(declares_it).empty();
  });
}

void remove(pugi::xml_node node) { node.parent().remove_child(node); }

std::string drive_name(pugi::xml_node disk) { return disk.child("target").attribute("dev").value(); }

bool is_replicated(pugi::xml_node disk) {
  const std::string device = keyword(disk, "device");
  return device.empty() || device == "disk";
}

void set_actual_cpu(pugi::xml_node domain, pugi::xml_node actual) {
  if (actual.empty()) return;
  remove_children(domain, "cpu");
  domain.append_copy(actual);
}

std::string usb_name(pugi::xml_node device) {
  const pugi::xml_node source = device.child("source");
  if (source.child("vendor").empty())
    return fmt::format("USB device {} of bus {}", source.child("address").attribute("device").value(),
                       source.child("address").attribute("bus").value());
  return fmt::format("USB device {:04x}:{:04x}", source.child("vendor").attribute("id").as_uint(),
                     source.child("product").attribute("id").as_uint());
}

bool usb_device_is_here(pugi::xml_node device) {
  const pugi::xml_node source = device.child("source");
  const std::string product = fmt::format("PRODUCT={:x}/{:x}/", source.child("vendor").attribute("id").as_uint(),
                                          source.child("product").attribute("id").as_uint());
  const std::string address =
      fmt::format("BUSNUM={:03}\nDEVNUM={:03}", source.child("address").attribute("bus").as_uint(),
                  source.child("address").attribute("device").as_uint());
  std::error_code none;
  for (const auto& entry : std::filesystem::directory_iterator("/sys/bus/usb/devices", none)) {
    std::string facts;
    attempt([&] { facts = read_whole_file(entry.path() / "uevent", 64 * kKiB); });
    if (facts.find(source.child("vendor").empty() ? address : product) != std::string::npos) return true;
  }
  return false;
}

}  // namespace vmroam::xml
