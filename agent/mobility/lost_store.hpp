// Notices that the store was moved away or replaced by an old copy, while the records still say what it had. It is used
// on the loop.
//
// Nobody can tell how far it had written, and a peer that is out of reach may have more than those in reach. So each of
// its terms gives way to one in which no machine is ever current. Only a takeover ends that, and what turns up later
// then becomes a branch.
#pragma once

#include "agent/store/store.hpp"
#include "common/fleet/catalog.hpp"

namespace vmroam {

// Returns the newest epoch under which this machine is known to have written. Call it at a start, before any new
// report.
uint32_t last_reported_epoch(const Catalog& catalog);
// Calls end_term_as_lost() for each VM of which the store has less than was reported. Call it at that time too.
void end_terms_of_lost_store(Catalog& catalog, const Store& store);
// Ends this machine's term with one in which nobody is current. Returns false, and does nothing, unless it is the
// primary.
bool end_term_as_lost(Catalog& catalog, VmId vm);

// Returns why the VM cannot go on without a takeover, if it cannot.
Outcome loss_of_store(const Catalog& catalog, VmId vm);

}  // namespace vmroam
