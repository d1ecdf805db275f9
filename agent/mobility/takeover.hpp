// Makes this machine primary without the old primary's word, because the user says so. It lives on the loop, and needs
// no directory.
//
// The new term outranks every one that the old primary can make or has made. It begins from the newest checkpoint whose
// blocks are all in reach. Whatever was written after that stays where it is, and becomes a branch when it turns up.
// Reports only suggest which that is. It counts once the holders of its blocks have promised to keep them.
#pragma once

#include "agent/mobility/handover.hpp"
#include "agent/mobility/views.hpp"

namespace vmroam {

class Takeover {
 public:
  struct Plan {
    Mark base;
    MachineId holder = MachineId::none;  // who has its map
    bool overruled = false;              // by an earlier takeover, of whose history nothing is complete in reach
    // As far as we know: the old primary may have written more.
    uint64_t left_behind_bytes = 0;  // of disks
    bool leaves_memory = false;      // a saved memory that is newer than the base, or the base's own
    bool lacks_memory = false;       // the base's own, which is out of reach, so that only its disks can be used
  };

  Takeover(Catalog& catalog, const Handover& handover, Fetcher& fetcher, Store& store, Replication& replication,
           Views& views);

  // True unless the VM's primary, its newest map and all its blocks are in reach, so that a handover would do.
  bool is_needed(VmId vm) const;
  // Returns where a takeover would begin, or nothing if no checkpoint is complete in reach. With `rejected`, only those
  // count that come after it: the main history's from the newest back, and then those that were overruled.
  std::optional<Plan> plan(VmId vm, const Mark& rejected = {}) const;
  // Takes the VM over, and calls `done` once the new term is durable.
  // Handover::acquire() then waits for nothing out of reach.
  void force(VmId vm, const std::function<void(const Outcome&)>& done);

 private:
  struct Attempt;
  using AttemptPtr = std::shared_ptr<Attempt>;

  void step(const AttemptPtr& pending, const Task& work);
  void release(const AttemptPtr& pending);

  void choose_base(const AttemptPtr& pending);
  void ask_holders(const AttemptPtr& pending);
  void decide(const AttemptPtr& pending);
  void begin_term(VmId vm, const TermRank& overruled, const CheckpointPtr& base);

  Catalog& catalog_;
  const Handover& handover_;
  Fetcher& fetcher_;
  Store& store_;
  Replication& replication_;
  Views& views_;
};

}  // namespace vmroam
