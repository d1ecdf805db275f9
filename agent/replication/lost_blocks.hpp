// Decides which missing blocks are lost for good, and not merely out of reach. Call these on the loop.
#pragma once

#include "agent/replication/services.hpp"

namespace vmroam {

// Returns a sequence before which `machine` may have any data of `checkpoint` without having reported it. Reports say
// nothing of snapshots and branches, nor of the data that a restore or a clone has taken from one. It is 0 unless
// `machine` is a full replica that is away.
uint64_t unreported_before(const Services& services, VmId vm, const Checkpoint& checkpoint, const Member& machine);

// Returns the parts of `missing`, which is of `checkpoint`, that are lost for good: they were damaged on some machine,
// and no other is known to have them, in reach or not. The reports of the `ignored` are not believed.
std::vector<Piece> lost_blocks(const Services& services, VmId vm, const Checkpoint& checkpoint,
                               const ExtentMap& missing, const std::vector<MachineId>& ignored = {});

}  // namespace vmroam
