// The hardware for a disk that comes without a libvirt domain.
#pragma once

#include "agent/importing/sources.hpp"

namespace vmroam {

// Returns a desktop with the memory, processors, firmware and disks that an OVF gives.
DesktopSpec desktop_of(const Appliance& appliance);

// Adds what the disks cannot boot without. Returns what the user should know of that, and of what does not come along.
// `spec` must have one disk for each of `sources`. `is_bus_chosen` says that the user gave --bus.
std::vector<std::string> fit_to_disks(DesktopSpec& spec, const Sources& sources, bool is_bus_chosen);

}  // namespace vmroam
