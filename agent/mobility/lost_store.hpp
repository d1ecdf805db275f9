// A machine whose store was moved away or replaced by an old copy, and whose records still say what it had.
//
// Nobody can tell how far it had written, and a peer that is out of reach may have more than those in reach. So each of
// its terms gives way to one in which no machine is ever current. Only a takeover ends that, and what turns up later
// then becomes a branch.
#pragma once

#include "agent/store/store.hpp"
#include "common/fleet/catalog.hpp"

namespace vmroam {

// Both are for an agent that starts, before it reports anew.
uint32_t last_reported_epoch(const Catalog& catalog);
void end_terms_of_lost_store(Catalog& catalog, const Store& store);
// Returns false, and does nothing, unless this machine is the VM's primary.
bool end_term_as_lost(Catalog& catalog, VmId vm);

// Why the VM cannot go on without a takeover, if it cannot.
Outcome loss_of_store(const Catalog& catalog, VmId vm);

}  // namespace vmroam
