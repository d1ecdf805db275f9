// Where only one side of a takeover has work, the VM goes on from that side, with no branch. It lives on the loop.
//
// Only the primary can know that nothing has been written since the takeover. Once it has all of a branch that grew out
// of its latest checkpoint, it begins a term from that branch, as a takeover would.
#pragma once

#include "agent/mobility/handover.hpp"

namespace vmroam {

class FastForward {
 public:
  FastForward(Loop& loop, Catalog& catalog, Store& store, Replication& replication, Runs& runs, Handover& handover);

  // Returns the branch that holds all of the main history and more, if there is one and its map is here.
  std::optional<LabelId> branch_ahead(VmId vm) const;
  // Goes on from that branch, if this machine is the primary, has all of it, and is not using the VM.
  void attempt_now(VmId vm);

 private:
  bool is_imminent(VmId vm) const;

  Loop& loop_;
  Catalog& catalog_;
  Store& store_;
  Replication& replication_;
  Runs& runs_;
  const Handover& handover_;
  Timer timer_;
};

}  // namespace vmroam
