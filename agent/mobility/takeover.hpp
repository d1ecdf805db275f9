// Makes this machine primary without the old primary's word, because the user says so. It lives on the loop, and needs
// no directory.
//
// The new term outranks every one that the old primary can make or has made. It begins from the newest checkpoint whose
// blocks are all in reach. Whatever was written after that stays where it is, and becomes a branch when it turns up.
#pragma once

#include "agent/mobility/views.hpp"

namespace vmroam {

class Takeover {
 public:
  struct Plan {
    Mark base;
    MachineId holder = MachineId::none;  // who has its map
    // As far as we know: the old primary may have written more.
    uint64_t left_behind_bytes = 0;
  };

  Takeover(Replication& replication, Views& views);

  // Nothing if no checkpoint is complete in reach.
  std::optional<Plan> plan(VmId vm) const;
  // Calls `done` once the new term is durable. Handover::acquire() then waits for nothing out of reach.
  void force(VmId vm, const std::function<void(const Outcome&)>& done);

 private:
  void begin_term(VmId vm, const TermRank& overruled, const CheckpointPtr& base);

  Replication& replication_;
  const Services& services_;
  Views& views_;
};

}  // namespace vmroam
