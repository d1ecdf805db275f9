// Brings a guest that is between two settled states to one of them, from what is durable and nothing else. So it serves
// alike at the end of a move that went well, after one that failed, and after a crash. It is used off the loop, under
// the VM's lock.
//
// Invariants of a live switch, which its random id ties together:
// - The source's guest stays paused from the end of its stream for as long as its phase is `leaving`, and only in that
//   phase does the source give the disk to that switch. So the memory that the target has belongs to the disk that it
//   gets.
// - The target runs the guest only under a term that names it and the switch.
// - A target that gets that term and has lost the guest makes another, which names the source and the switch. Only
//   under that term, or under the one that it never left, does the source run the guest again.
#pragma once

#include "agent/guests/host.hpp"

namespace vmroam {

// Takes one step. Throws why it cannot, and is then worth trying again later.
void advance_transition(Host& host, VmId vm, const Run& run, Reporter& reporter, Duration timeout);

// Ends a run whose guest is gone or is to go.
void finish_run(Host& host, VmId vm, const Run& run);

// Answers the source of a switch that asks whether its guest is still needed. Call it before the loop runs.
void answer_switch_result_requests(Core& core);

}  // namespace vmroam
