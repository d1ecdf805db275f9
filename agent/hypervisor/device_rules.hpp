// The device rules: which elements of a domain name something of one machine, and what becomes of each on a machine
// that lacks it. A rule is a line in the table in device_rules.cpp, with a check from device_checks.hpp and a fallback
// from device_fallbacks.hpp.
#pragma once

#include "agent/hypervisor/domain_xml.hpp"
#include "agent/hypervisor/xml.hpp"

namespace vmroam {

// Keeps, replaces or drops each such element, and adds `notices` for the user. Throws, naming it, if the guest cannot
// do without one.
void apply_device_rules(pugi::xml_node domain, const DomainPlace& place, std::vector<std::string>& notices);

// Returns the bits of RiskyPart that apply to a domain.
unsigned risky_parts_of(pugi::xml_node domain);

// Returns the definition, marked as this machine's if it passes other devices through than its `original` did, which
// may be "". The address of a PCI card or the name of a disk means another device on another machine.
std::string with_own_devices(const std::string& definition, const std::string& original, MachineId machine);

}  // namespace vmroam
