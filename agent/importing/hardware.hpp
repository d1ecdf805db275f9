// The hardware for a disk that comes without a libvirt domain.
#pragma once

#include "agent/importing/sources.hpp"

namespace vmroam {

DesktopSpec desktop_of(const Appliance& appliance);

// Adds what the disks cannot boot without. Returns what the user should know of that, and of what does not come along.
std::vector<std::string> fit_to_disks(DesktopSpec& spec, const Sources& sources, bool is_bus_chosen);

}  // namespace vmroam
