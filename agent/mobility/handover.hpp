// How the right to write a VM passes from one machine to another. It lives on the loop, and needs no directory.
//
// Invariants:
// - Only the primary of a term makes the next term, and only once: it stops writing, makes its last checkpoint durable,
//   and then durably records a term that names the new primary and that checkpoint.
// - That record is the whole handover. The new primary may learn of it from the reply, from any other member, or next
//   week; asking twice, or hearing twice, changes nothing.
// - A machine writes only while the newest term that it knows names it, and only on top of that term's checkpoints.
// - No silence and no clock ever ends a term. Only the user can, by a takeover.
#pragma once

#include <list>

#include "agent/mobility/parking.hpp"

namespace vmroam {

// How long a machine that is needed is tried.
constexpr Duration kReachTimeout = 10s;

class Handover {
 public:
  // Whether to refuse a VM some of whose blocks no machine in reach has.
  enum class Blocks { must_be_in_reach, may_be_anywhere };
  using Done = std::function<void(const Outcome&)>;

  // What acquire() insists on.
  struct Conditions {
    Blocks blocks = Blocks::must_be_in_reach;
    Duration timeout = kReachTimeout;
    // For the target of a live switch: it will have no term but the one that follows `from` by that switch.
    uint64_t switch_id = 0;
    TermRank from{};
  };

  Handover(Loop& loop, Catalog& catalog, Mesh& mesh, const Links& links, Store& store, Replication& replication,
           Runs& runs, Vaults& vaults, Parking& parking);

  // Makes this machine the current primary, and calls `then` before anyone can take that away. `done` gets what became
  // of both, exactly once.
  void acquire(VmId vm, const Conditions& conditions, Task then, Done done);
  // True if an error of acquire() shows that the VM has not been, and will not be, given to us under those conditions.
  static bool is_final(const Error& error) { return error.system_error() == ECANCELED; }
  // Returns whether the VM's primary is this machine, one in reach, or a vault from which it can be claimed.
  bool is_primary_in_reach(VmId vm) const;
  // Returns the error that says that the VM's primary does not answer, and what the user can do.
  Error primary_is_away(VmId vm) const;
  // Throws if the VM is reserved for a machine other than `asker`.
  void require_unreserved(VmId vm, MachineId asker) const;
  // Returns whether this machine has stopped writing the VM, and is about to record its next term.
  bool is_giving(VmId vm) const { return giving_.contains(vm); }
  // Returns a VM that came by a live switch, and has not been written here, to the machine that still has its guest.
  void hand_back(VmId vm, MachineId source);

  // Hands the VM, if it is idle and complete elsewhere, to a machine in reach, or else to a vault.
  void park(VmId vm, const Task& done);
  // Parks every VM, and takes no more.
  void park_all(Task done);
  // From now on nothing can be parked here: this machine is about to go down.
  void prepare_to_leave() { availability_ = std::max(availability_, Availability::preparing); }
  // Returns whether this machine is neither going down nor about to.
  bool is_staying() const { return availability_ == Availability::staying; }
  // Takes VMs again: this machine has woken, or is not going down after all.
  void stay() { availability_ = Availability::staying; }

  // Answers with what we know of the VM's term, and with our report.
  void reply_with_records(const Asker& asker, VmId vm);

  // While it is true of a VM that is ours, acquire() waits. What it throws, such as a full disk, ends the wait.
  std::function<bool(VmId)> is_about_to_change = [](VmId) { return false; };

 private:
  enum class Availability { staying, preparing, leaving };

  struct Acquisition {
    VmId vm = VmId::none;
    Conditions conditions;
    Task then;
    Done done;
    Instant began;
    Instant last_unblocked;  // when the obstacle was last something other than a machine out of reach
    Instant next_ask;
    bool asking = false;
    Outcome refusal;
  };

  void step();
  // Returns why it must go on waiting, or nothing if it is fulfilled.
  Outcome pursue(const std::shared_ptr<Acquisition>& acquisition);
  Outcome claim(const Acquisition& acquisition, const Error& no_map);
  Outcome check_blocks(const Acquisition& acquisition, MachineId asked) const;
  void ask(const std::shared_ptr<Acquisition>& acquisition, const Term& term);
  void give(const Incoming& incoming);
  void finish_giving(const Asker& asker, VmId vm, const TermRank& rank, const CheckpointId& last, uint64_t switch_id);
  bool is_free_to_park(VmId vm) const;
  void take_parked(const Incoming& incoming);
  void offer(VmId vm, std::vector<MachineId> successors, const Task& done);

  Loop& loop_;
  Catalog& catalog_;
  Mesh& mesh_;
  const Links& links_;
  Store& store_;
  Replication& replication_;
  Runs& runs_;
  Vaults& vaults_;
  Parking& parking_;
  std::list<std::shared_ptr<Acquisition>> acquisitions_;
  std::map<VmId, MachineId> giving_;
  Availability availability_ = Availability::staying;
  Timer timer_;
};

}  // namespace vmroam
