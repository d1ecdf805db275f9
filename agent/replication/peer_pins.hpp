// The pins that this machine holds for other machines' sake. Call these on the loop.
#pragma once

#include "agent/replication/replication.hpp"

namespace vmroam {

// The names of those pins begin so.
inline const std::string kPeerPins = "held/";
// The names of the pins on takeovers' bases begin so.
inline const std::string kBasePins = "base/";

// Pins the fixed checkpoints that other machines are reading, and unpins those that their reports no longer name. So
// their blocks stay, across restarts and absences too.
void pin_views_of_peers(const Services& services, VmId vm);

// Answers a Keep with the pieces that we lack of its checkpoint. Unlike a report, the answer is exact, and stays true:
// all else of that checkpoint is pinned and durable. `fetching_from` has the askers whose maps are being fetched; it
// and the first two arguments must outlive those fetches.
void keep_for_peer(const Services& services, Replication& replication, const Incoming& incoming,
                   std::set<MachineId>& fetching_from);

}  // namespace vmroam
