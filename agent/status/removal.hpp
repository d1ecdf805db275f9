// What the fleet keeps for a machine that is away, and what removing a machine would lose. Safe on any thread.
#pragma once

#include "agent/status/block_locations.hpp"

namespace vmroam {

// A takeover's base stays for as long as a machine may yet turn up with a branch that needs it.
struct KeptForAbsent {
  uint64_t bytes = 0;                 // that this machine holds for no other reason
  std::vector<std::string> machines;  // their names; none if nothing is kept
};

// Returns what this machine keeps of the VM for that reason.
KeptForAbsent kept_for_absent(const BlockLocations& vm, const Store& store);

// Returns a sentence for each part of the VM that would or might be lost with `peer`. `silence` is LastHeard::text() of
// it.
std::vector<std::string> losses_of_removal(const BlockLocations& vm, const Store& store, MachineId peer,
                                           const std::string& silence);

}  // namespace vmroam
