// Finds a VM's UEFI firmware on this machine. Only this folder's sources include it.
//
// Each distribution has its own paths and its own order of preference, while a VM's variables fit only firmware of one
// size. So the first boot records what the firmware is, in the domain's <metadata>, and every machine looks for that.
#pragma once

#include "agent/hypervisor/domain_xml.hpp"
#include "agent/hypervisor/xml.hpp"

namespace vmroam {

// Names this machine's files in the domain, whose machine type must be settled. Throws if nothing here fits. Returns
// nothing for a domain that has no UEFI, or whose firmware is of a kind that we leave to libvirt.
std::optional<UefiFirmware> place_uefi(pugi::xml_node domain, const DomainPlace& place,
                                       std::vector<std::string>& notices);

// Copies a guest's record into its definition, unless the user has since asked for other firmware. Returns whether that
// changed the definition.
bool record_uefi(pugi::xml_node definition, pugi::xml_node guest);

}  // namespace vmroam
