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
  std::string run;             // the export group of its disks
  std::string control_socket;  // of the agent that made it

  // Of that domain, so that a user's copy of it does not count as ours. Releases up to 0.2.0 leave it out.
  std::string uuid{};

  bool is_of_domain(std::string_view domain_uuid) const { return uuid.empty() || uuid == domain_uuid; }
  // Finds it in a whole domain, or reads the bare element, which libvirt gives without its namespace.
  static std::optional<DomainTag> in_domain(std::string_view xml);
  static std::optional<DomainTag> from_element(std::string_view xml);
  std::string element() const;
};

}  // namespace vmroam
