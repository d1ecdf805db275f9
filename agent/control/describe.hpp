// The pieces of JSON that several commands print.
#pragma once

#include "agent/control/call.hpp"
#include "agent/status/block_locations.hpp"

namespace vmroam {

// Adds the fields last_heard and last_heard_seconds.
void add_last_heard(Json& into, const std::optional<WallTime>& time, WallTime now);
// Lists the VM's branches, or else its snapshots.
Json describe_labels(const BlockLocations& vm, bool branches);
// Lists pieces as disks, offsets and lengths. `checkpoint` gives the names, and may be null.
Json describe_ranges(const PieceSet& pieces, const CheckpointPtr& checkpoint);

}  // namespace vmroam
