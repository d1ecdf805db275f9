// Sends running guests' pages early to the buckets that they may be parked on. It has a thread of its own, so that a
// slow uplink holds up no peer's warm memory.
#pragma once

#include "agent/api/run_api.hpp"
#include "agent/api/vault_api.hpp"
#include "agent/guests/host.hpp"
#include "common/os/ticker.hpp"

namespace vmroam {

class VaultWarmer {
 public:
  // Make it before the loop runs, and destroy it after that has stopped.
  VaultWarmer(const CoreApi& api, Host& host);

 private:
  void tick();
  void send_round(VmId vm, MachineId vault);

  const MachineApi machine_;
  const RunApi runs_;
  const VaultApi vaults_;
  Host& host_;
  std::map<std::pair<VmId, MachineId>, Instant> next_rounds_;
  Ticker ticker_;
};

}  // namespace vmroam
