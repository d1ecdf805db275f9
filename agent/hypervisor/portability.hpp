// Virtual hardware that every machine of the fleet can run. Only this folder's sources include it.
#pragma once

#include "agent/hypervisor/domain_xml.hpp"
#include "agent/hypervisor/xml.hpp"

namespace vmroam {

// Chooses for a guest that boots: KVM or emulation, and a machine type and a CPU that the fleet shares.
void choose_hardware(pugi::xml_node domain, const DomainPlace& place, std::vector<std::string>& notices);

// Throws if this machine lacks hardware of a guest that arrives. What only QEMU can tell, it tells as it starts.
void require_hardware(pugi::xml_node domain, const HostAbilities& host);

// Lists the CPU of a guest that arrives as this machine's libvirt and QEMU would. libvirt insists on exactly the listed
// features, and versions of it and of QEMU list one and the same CPU differently.
void restate_cpu(pugi::xml_node domain, const DomainPlace& place);

}  // namespace vmroam
