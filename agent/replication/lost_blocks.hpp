#pragma once

#include "agent/replication/services.hpp"

namespace vmroam {

// Reports say nothing of snapshots and branches, nor of the data that a restore or a clone has taken from one. So a
// full replica that is away may have whatever of `checkpoint` was written before this sequence.
uint64_t unreported_before(const Services& services, VmId vm, const Checkpoint& checkpoint, const Member& machine);

// The parts of `lacking`, which is of `checkpoint`, that are lost for good: they were damaged on some machine, and no
// other is known to have them, in reach or not. The reports of the `ignored` are not believed.
std::vector<Piece> lost_blocks(const Services& services, VmId vm, const Checkpoint& checkpoint,
                               const ExtentMap& missing, const std::vector<MachineId>& ignored = {});

}  // namespace vmroam
