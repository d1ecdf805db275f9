// Finds the stretches of running VMs' disks that small writes have scattered over the log.
//
// A pass over a disk looks only at what was written since the pass before. So clones, which share blocks and would each
// like them in its own order, cannot keep each other busy.
#pragma once

#include "agent/store/placement.hpp"

namespace vmroam {

class Scatter {
 public:
  // A stretch counts as scattered if it takes at least `min_reads` reads. `ordered_before` has, for each VM, the
  // sequence at which its last whole pass began.
  Scatter(size_t min_reads, std::map<VmId, uint64_t>& ordered_before)
      : min_reads_(min_reads), ordered_before_(ordered_before) {}

  // Returns the pieces of the next scattered stretch, in the disk's order, or nothing once each disk has been gone
  // through.
  std::vector<Placed> next(const StoreState& state);
  // Has next() go through each disk once more, after the pass that it is in.
  void renew(const StoreState& state);

 private:
  struct Pass {
    uint64_t began_at = 0;  // This was the head's sequence when the pass began.
    Sector next = kAddressEnd;
    bool owes_another = false;
  };

  const size_t min_reads_;
  std::map<VmId, uint64_t>& ordered_before_;
  std::map<VmId, Pass> passes_;
};

}  // namespace vmroam
