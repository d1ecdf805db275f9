// Virtual hardware that every machine of the fleet can run. Only this folder's sources include it.
#pragma once

#include "agent/hypervisor/domain_xml.hpp"
#include "agent/hypervisor/xml.hpp"

namespace vmroam {

// For a guest that boots: KVM or emulation, and a machine type and a CPU that the fleet shares.
void choose_hardware(pugi::xml_node domain, const DomainPlace& place, std::vector<std::string>& notices);

// For a guest that arrives. Throws what this machine lacks. What only QEMU can tell, it tells as it starts.
void require_hardware(pugi::xml_node domain, const HostAbilities& host);

// For a guest that arrives too. libvirt insists on exactly the listed features, and versions of it and of QEMU list one
// and the same CPU differently. This lists it as this machine's do.
void restate_cpu(pugi::xml_node domain, const DomainPlace& place);

}  // namespace vmroam
