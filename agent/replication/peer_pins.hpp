#pragma once

#include "agent/replication/replication.hpp"

namespace vmroam {

inline const std::string kPeerPins = "held/";  // how their names begin

// Keeps the blocks of the fixed checkpoints that other machines are reading, for as long as their reports name them,
// across restarts and absences too.
void pin_views_of_peers(const Services& services, VmId vm);

// Answers a Keep. Unlike a report, the answer is exact, and stays true: all else of that checkpoint is pinned and
// durable.
void keep_for_peer(const Services& services, Replication& replication, const Incoming& incoming,
                   std::set<MachineId>& fetching_from);

}  // namespace vmroam
