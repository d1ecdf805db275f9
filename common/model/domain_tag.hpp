// What marks a libvirt domain as ours: an element in its <metadata>, which the agent writes and the hook reads.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "common/model/ids.hpp"

namespace vmroam {

inline constexpr const char* kTagNamespace = "urn:vmroam:1";

struct DomainTag {
  VmId vm = VmId::none;
  std::string run;             // This is the export group of its disks.
  std::string control_socket;  // This names the agent that made it.

  // The UUID of the tagged domain, so that a user's copy of it does not count as ours. Releases up to 0.2.0 leave it
  // out.
  std::string uuid{};

  // Returns whether the tag was made for the domain with this UUID, or names none.
  bool is_of_domain(std::string_view domain_uuid) const { return uuid.empty() || uuid == domain_uuid; }
  // Finds the tag in a whole domain's XML. Returns nothing if there is none, or it was made for another domain.
  static std::optional<DomainTag> in_domain(std::string_view xml);
  // Reads the bare element, which libvirt gives without its namespace.
  static std::optional<DomainTag> from_element(std::string_view xml);
  // Returns the tag as an XML element.
  std::string element() const;
};

}  // namespace vmroam
