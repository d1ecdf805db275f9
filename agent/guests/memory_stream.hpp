// Taking a guest's memory out of its QEMU. All are used off the loop, under the VM's lock.
// However they end, the run's transition is left for advance_transition() to finish.
#pragma once

#include "agent/guests/host.hpp"

namespace vmroam {

// The errno of the Error that says that no further try will save or move a guest.
constexpr int kCannotBeSaved = ENOTSUP;

// Reads a migration stream to its end.
void read_stream(int stream, const std::function<void(const MemoryBatch&)>& take);

// The source's side of a live switch.
void send_guest(Host& host, VmId vm, const Guest& guest, uint64_t switch_id, const TermRank& term, Channel& channel);

// Into the head. `may_go_on` says whether the guest runs again if that fails.
void save_guest(Host& host, VmId vm, const Guest& guest, bool may_go_on, Reporter& reporter);

// The same, for a guest that libvirt has saved and ended, with its run's head still open. Returns whether it had.
bool adopt_managed_save(Host& host, VmId vm, const Run& run);

}  // namespace vmroam
