// Asking the user about a takeover, for the commands that need this machine to be the primary.
#pragma once

#include "agent/control/call.hpp"

namespace vmroam {

// Runs `work`, which makes this machine the VM's primary. If a machine that it needs is out of reach, it takes the VM
// over and tries again: with the flag "force", or if the user agrees. Otherwise it says what --force would do.
// It first goes on from work that an empty takeover has passed over, and it announces new branches.
void with_takeover(Call& call, VmId vm, const Task& work);

}  // namespace vmroam
