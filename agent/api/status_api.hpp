// Copies of what this machine knows of a VM, for the commands that show it. core_api.hpp says how it may be used.
#pragma once

#include "agent/api/core_api.hpp"
#include "agent/status/block_locations.hpp"

namespace vmroam {

// What is happening to a VM at this moment.
struct LiveState {
  Activity activity = Activity::stopped;  // on its primary
  bool unprotected = false;               // its flushes have stopped waiting for a peer
  bool used_here = false;
  bool stuck = false;           // a read here waits for a machine that is out of reach
  std::set<MachineId> awaited;  // those machines
  double receiving = 0;         // in bytes per second, of all VMs
  std::map<MachineId, double> sending;
  std::map<MachineId, std::string> vault_troubles;
  std::string trouble;  // the gravest thing that is wrong, with its remedy; or ""
};

class StatusApi : public CoreApi {
 public:
  explicit StatusApi(const CoreApi& api) : CoreApi(api) {}

  // Returns where the VM's blocks are.
  BlockLocations locate(VmId vm) const;
  // Returns the same of every VM, in the order of their names.
  std::vector<BlockLocations> locate_all() const;
  // Returns what the VM is doing at this moment, and how fast its blocks move.
  LiveState live_state(const BlockLocations& vm) const;
  // Returns a sentence for each part of the VM that would or might be lost if `peer` left the fleet.
  std::vector<std::string> losses_without(const BlockLocations& vm, MachineId peer) const;
};

}  // namespace vmroam
