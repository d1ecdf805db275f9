// Taking a guest's memory out of its QEMU. Both are used off the loop, under the VM's lock, on a guest that is settled.
// However they end, the run's passage is left for advance_passage() to finish.
#pragma once

#include "agent/mobility/host.hpp"

namespace vmroam {

// The source's side of a live switch.
void send_guest(Host& host, VmId vm, const Guest& guest, uint64_t switch_id, const TermRank& term, Channel& channel);

// Into the head.
void save_guest(Host& host, VmId vm, const Guest& guest, Audience& audience);

}  // namespace vmroam
