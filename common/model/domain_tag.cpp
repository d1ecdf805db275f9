#include "common/model/domain_tag.hpp"

#include <pugixml.hpp>
#include <sstream>

namespace vmroam {
namespace {

std::optional<DomainTag> read(pugi::xml_node node) {
  if (node.empty()) return std::nullopt;
  return DomainTag{VmId{node.attribute("id").as_ullong()}, node.attribute("run").value(),
                   node.attribute("agent").value(), node.attribute("uuid").value()};
}

}  // namespace

std::optional<DomainTag> DomainTag::in_domain(std::string_view xml) {
  pugi::xml_document document;
  document.load_buffer(xml.data(), xml.size());
  const pugi::xml_node domain = document.child("domain");
  const auto tag = read(domain.child("metadata").find_child_by_attribute("xmlns:vmroam", kTagNamespace));
  return tag && tag->is_of_domain(domain.child_value("uuid")) ? tag : std::nullopt;
}

std::optional<DomainTag> DomainTag::from_element(std::string_view xml) {
  pugi::xml_document document;
  document.load_buffer(xml.data(), xml.size());
  return read(document.document_element());
}

std::string DomainTag::element() const {
  pugi::xml_document document;
  pugi::xml_node node = document.append_child("vmroam:vm");
  node.append_attribute("xmlns:vmroam") = kTagNamespace;
  node.append_attribute("id") = number(vm);
  node.append_attribute("run") = run.c_str();
  node.append_attribute("agent") = control_socket.c_str();
  node.append_attribute("uuid") = uuid.c_str();
  std::ostringstream out;
  node.print(out);
  return out.str();
}

}  // namespace vmroam
