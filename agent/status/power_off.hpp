// What switching this machine off would mean for one VM. Each sentence gives a reason, and what to type.
#pragma once

#include "agent/status/block_locations.hpp"

namespace vmroam {

// Why it is not safe; none if it is. `activity` is the VM's on its primary.
std::vector<std::string> dangers_of_power_off(const BlockLocations& vm, bool is_used_here, Activity activity);
// The danger to a VM that is in use on another machine, and reads blocks from this one; or "".
std::string danger_to_user_elsewhere(const BlockLocations& vm, Activity activity);
// Why no other machine could start it without --force while this one is off; or "". It counts on `down` or a shutdown
// to park the VM, if that is possible now.
std::string need_to_resume(const BlockLocations& vm, bool is_used_here);

}  // namespace vmroam
