// Where a VM's blocks are, for the commands that show it.
#pragma once

#include "agent/control/call.hpp"
#include "agent/status/block_locations.hpp"

namespace vmroam {

BlockLocations locate_blocks(Call& call, VmId vm);
std::vector<BlockLocations> locate_blocks_of_all(Call& call);

// The fields last_heard and last_heard_seconds.
void add_last_heard(Json& into, const std::optional<WallTime>& time, WallTime now);
Json describe_labels(const BlockLocations& vm, bool branches);
// As disks, offsets and lengths. `checkpoint` gives the names, and may be null.
Json describe_ranges(const PieceSet& pieces, const CheckpointPtr& checkpoint);

}  // namespace vmroam
