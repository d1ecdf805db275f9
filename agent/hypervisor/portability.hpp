// Virtual hardware that every machine of the fleet can run. Only this folder's sources include it.
#pragma once

#include "agent/hypervisor/domain_xml.hpp"
#include "agent/hypervisor/xml.hpp"

namespace vmroam {

// For a guest that boots: KVM or emulation, and a machine type and a CPU that the fleet shares.
void choose_hardware(pugi::xml_node domain, const DomainPlace& place, std::vector<std::string>& notices);

// For a guest that arrives. Throws what this machine lacks. What only QEMU can tell, it tells as it starts.
void require_hardware(pugi::xml_node domain, const HostAbilities& host);

}  // namespace vmroam
