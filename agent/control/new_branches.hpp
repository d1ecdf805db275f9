// A branch holds work that the user may be missing. So it is announced until they have looked at it, on any machine.
#pragma once

#include "agent/control/call.hpp"

namespace vmroam {

void announce_new_branches(Call& call, VmId vm);
void note_branch_seen(Call& call, VmId vm, const std::string& name);

}  // namespace vmroam
