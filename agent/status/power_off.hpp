// What switching this machine off would mean for one VM. Each sentence gives a reason, and what to type.
#pragma once

#include "agent/status/block_locations.hpp"

namespace vmroam {

// Returns the reasons why it is not safe, or none if it is. `activity` is the VM's on its primary.
std::vector<std::string> dangers_of_power_off(const BlockLocations& vm, bool is_used_here, Activity activity);
// Returns what the user should know as the agent goes down, after it has parked what it could.
std::vector<std::string> consequences_of_going_down(const BlockLocations& vm, Activity activity);
// Returns a vault on which `down` or a shutdown could park the VM once it is idle, or none.
MachineId vault_to_park_on(const BlockLocations& vm);
// Returns why no other machine could start the VM without --force while this one is off, or "". It counts on `down` or
// a shutdown to park the VM, if that is possible now.
std::string need_to_resume(const BlockLocations& vm, bool is_used_here);

}  // namespace vmroam
