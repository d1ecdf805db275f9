// Putting a guest's memory into a new QEMU. Both are used off the loop, under the VM's lock, with no run of the VM
// here. However they end, the run's transition is left for advance_transition() to finish; until then the guest has not
// run.
#pragma once

#include "agent/guests/host.hpp"

namespace vmroam {

// The target's side of a live switch from the primary of `term`, who keeps its guest for as long as `channel` is open.
// Returns false, having done nothing, if there is no guest there after all.
bool receive_guest(Host& host, VmId vm, const Term& term, Channel& channel, Reporter& reporter);

// From the saved memory of `checkpoint`, for the run that Runs::begin_arrival() has made over it.
void restore_guest(Host& host, VmId vm, const CheckpointPtr& checkpoint, Reporter& reporter);

}  // namespace vmroam
