// Reading a VM from a thread that may wait for peers.
#pragma once

#include "agent/guests/host.hpp"

namespace vmroam {

// Returns when all of `range` is here. Throws once some of it has been out of reach for too long.
void fetch_all(Host& host, const View& view, SectorRange range, Reporter& reporter);

// Fetches what is not here, or is damaged.
Bytes read_fetching(Host& host, const View& view, SectorRange range);

// Returns when the map of `mark`, or a newer one, is here.
void await_map(Host& host, VmId vm, const Mark& mark);

// Gets what machines in reach have of these, and does not mind the rest.
void fetch_what_there_is(Host& host, VmId vm, const std::vector<Piece>& pieces);
// Calls `take` with all of `pieces`, a few megabytes at a time.
void in_batches(const std::vector<Piece>& pieces, const std::function<void(const std::vector<Piece>&)>& take);

}  // namespace vmroam
