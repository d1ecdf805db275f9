// Gives back the space of what a vault no longer needs. It blocks, and any number of machines may do it at once.
//
// - An object is deleted only under a notice that dooms it, and by a machine that has looked after seeing that notice.
//   So of a collector and a new point, at least one sees the other.
// - What is still needed of a doomed object is first stored again under a new name. A doom is never taken back, since a
//   collector that sleeps, or a request that is late, may carry it out at any time.
// - A notice that dooms a pack dooms its overlays too, also those that are written later.
// - A notice waits a day, which covers stores whose lists lag, and readers that have not heard of it.
#pragma once

#include "agent/vault/session.hpp"

namespace vmroam::vault {

constexpr Duration kDoomDelay = 24h;

struct Collected {
  uint64_t freed_bytes = 0;
  uint64_t doomed_bytes = 0;  // These wait for their day.
};

// Returns whether collect() has work, as far as the last survey shows. It makes no request.
bool has_garbage(Session& session);
// Dooms the garbage, and deletes what was doomed at least `delay` ago.
Collected collect(Session& session, Duration delay);
// Deletes all points of a VM that has been deleted. Their blocks become garbage.
void forget(Session& session, VmId vm);

}  // namespace vmroam::vault
