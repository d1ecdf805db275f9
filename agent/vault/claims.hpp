// Decides which machine gets a VM that is parked on a vault, with no conditional write. It blocks.
//
// A machine stores a claim, lists, and has won if no other machine's claim stands. Of two that claim at once, at least
// one sees the other. The higher id then withdraws, and the lower waits for that. A winner's claim stays.
//
// That needs a store whose list shows each finished put. With any other, both may win: their terms then have one rank,
// and the work of one becomes a branch.
#pragma once

#include "agent/vault/session.hpp"

namespace vmroam::vault {

// Returns none if `claim` has won, and otherwise the machine whose claim stands in its way. The caller must not run two
// at once for one VM, and must record its new term durably before it acts on a win or claims again. It must also see
// that the term is still the parked one, by the records that this has taken in.
MachineId contend(Session& session, const Claim& claim);

}  // namespace vmroam::vault
