#pragma once

#include "agent/replication/links.hpp"
#include "agent/store/compactor.hpp"
#include "agent/store/hash_index.hpp"

namespace vmroam {

// Runs the store's housekeeping in the background, one step at a time. It lives on the loop.
class Upkeep {
 public:
  Upkeep(Loop& loop, const Links& links, Store& store, HashIndex& hashes, Reserve& reserve,
         const RetentionLimits& limits);

  // For a quick next start. The loop must have stopped.
  void finish() { compactor_.save_index(); }

 private:
  void step();
  void run(Task work, bool thorough);

  Loop& loop_;
  const Links& links_;
  Store& store_;
  HashIndex& hashes_;
  Reserve& reserve_;
  Compactor compactor_;
  uint64_t seen_changes_ = 0;
  Instant last_change_;
  Instant next_thorough_;
  bool failing_ = false;
  Alarm alarm_;
};

}  // namespace vmroam
