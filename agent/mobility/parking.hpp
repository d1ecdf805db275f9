// Parks a VM on a vault, and claims it from there. It lives on the loop.
//
// Parking is a handover whose new primary is the vault, so the machine that parked the VM has no more right to it than
// any other. The vault's term ends when a machine wins its claim, as agent/vault/claims.hpp describes, and durably
// records the next.
#pragma once

#include <list>

#include "agent/mobility/runs.hpp"
#include "agent/vault_links/vaults.hpp"

namespace vmroam {

class Parking {
 public:
  Parking(Loop& loop, Catalog& catalog, Store& store, Replication& replication, Runs& runs, Vaults& vaults);

  // Returns the vault on which the VM is parked, or null.
  VaultLink* vault_of(VmId vm) const;
  // Returns whether the VM is parked on a vault that is in reach, and no claim of ours has just failed there.
  bool can_claim(VmId vm) const;
  // Returns another machine whose claim on a parked VM stood at the last look, or none.
  MachineId claimer_of(VmId vm) const;
  // Returns the error that says that a parked VM's vault is out of reach.
  Error vault_is_away(VmId vm) const;
  // Begins to claim a parked VM, unless that is under way. The catalog shows a win. Throws the error of a claim that
  // has failed at `since` or later.
  void claim(VmId vm, Instant since);

  // Looks at the vaults, and parks the VM on one that has all of it, if `is_free` still holds then. It calls `done`
  // once the vault has been told, or nothing more can be done.
  void park(VmId vm, std::function<bool()> is_free, Task done);

 private:
  struct Claimed {
    TermRank term;
    bool is_running = false;
    Outcome error;
    Instant ended;
  };

  struct Leaving {
    VmId vm = VmId::none;
    std::function<bool()> is_free;
    Task done;
    Instant began;
    VaultLink* parked_on = nullptr;
  };

  void end_claim(VmId vm, const VaultLink& link, const TermRank& term, MachineId rival);
  void step();
  // Returns true when it is over.
  bool pursue(Leaving& leaving);
  bool has_all(const VaultLink& link, VmId vm) const;

  Loop& loop_;
  Catalog& catalog_;
  Store& store_;
  Replication& replication_;
  Runs& runs_;
  Vaults& vaults_;
  std::map<VmId, Claimed> claims_;
  std::list<Leaving> leaving_;
  Timer timer_;
};

}  // namespace vmroam
