// Before a sleep or a shutdown, has peers fetch each VM's last changes, and parks each VM as soon as they have. A VM
// that no peer takes goes to the vaults. One that does not get through holds up no other. It lives on the loop.
#pragma once

#include "agent/mobility/handover.hpp"
#include "agent/replication/vault_uploads.hpp"
#include "common/link/gossip.hpp"

namespace vmroam {

class FinalSync {
 public:
  FinalSync(Loop& loop, const Catalog& catalog, Mesh& mesh, Gossip& gossip, const Links& links, const Store& store,
            Replication& replication, Handover& handover, Vaults& vaults, VaultUploads& uploads);

  // Begins to send all that is written so far, of each VM of which this machine is primary. It may be called again for
  // later writes.
  void send();
  // True when nothing is left that a machine or a vault in reach could take.
  bool is_done() const { return pending_.empty(); }
  // Gives the rest up, and logs which VMs have changes that no other machine has.
  void end();

 private:
  struct PendingVm {
    Mark goal;
    size_t checkpoints_awaited = 0;
    bool is_parking = false;
    bool was_offered = false;  // since the goal was set
    bool awaits_vault = false;
    Instant next_request;
    Instant began;
  };

  // The full replicas in reach that could fetch `goal` now, or none if one has all of it.
  std::vector<MachineId> peers_to_ask(VmId vm, const Mark& goal) const;
  bool is_only_here(VmId vm) const;
  void step();
  // Returns true when it is over.
  bool pursue(VmId vm, const std::shared_ptr<PendingVm>& pending);

  Loop& loop_;
  const Catalog& catalog_;
  Mesh& mesh_;
  Gossip& gossip_;
  const Links& links_;
  const Store& store_;
  Replication& replication_;
  Handover& handover_;
  Vaults& vaults_;
  VaultUploads& uploads_;
  std::map<VmId, std::shared_ptr<PendingVm>> pending_;
  Timer timer_;
};

}  // namespace vmroam
