#include "agent/hypervisor/xml.hpp"

#include <algorithm>
#include <sstream>

#include "common/checkpoint.hpp"
#include "common/error.hpp"
#include "common/text.hpp"

namespace vmroam::xml {
namespace {

constexpr int kMaxDepth = 64;

struct DepthCheck final : pugi::xml_tree_walker {
  bool for_each(pugi::xml_node& /*node*/) override { return depth() < kMaxDepth; }
};

}  // namespace

pugi::xml_node parse(pugi::xml_document& document, std::string_view text, const char* root) {
  if (text.size() > kMaxDefinitionBytes) fail("the XML is larger than 1 MiB, which is the limit.");
  const pugi::xml_parse_result result =
      document.load_buffer(text.data(), text.size(), pugi::parse_default | pugi::parse_comments, pugi::encoding_utf8);
  if (!result) {
    const auto line = 1 + std::ranges::count(text.substr(0, static_cast<size_t>(result.offset)), '\n');
    fail("the XML is not well formed at line {}: {}. 'virsh dumpxml NAME' prints a good one.", line,
         result.description());
  }
  if (DepthCheck check; !document.traverse(check))
    fail("the XML is nested more than {} deep, which is the limit.", kMaxDepth);
  if (std::string_view(document.document_element().name()) != root) {
    fail("the XML's outermost element is <{}>, not <{}>. 'virsh dumpxml NAME' prints a good one.",
         document.document_element().name(), root);
  }
  return document.document_element();
}

std::string text_of(const pugi::xml_document& document) {
  std::ostringstream out;
  document.save(out, "  ", pugi::format_indent | pugi::format_no_declaration | pugi::format_attribute_single_quote);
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

bool is_replicated(pugi::xml_node disk) {
  const std::string device = keyword(disk, "device");
  return device.empty() || device == "disk";
}

}  // namespace vmroam::xml
