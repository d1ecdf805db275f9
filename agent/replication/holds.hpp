#pragma once

#include "agent/replication/services.hpp"

namespace vmroam {

// Keeps the blocks of the fixed checkpoints that other machines are reading, for as long as their reports name them,
// across restarts and absences too.
void hold_views_of_peers(const Services& services, VmId vm);

}  // namespace vmroam
