// Runs the store's housekeeping in the background, one step at a time: compaction, the indexes and the reserve. It
// lives on the loop.
#pragma once

#include "agent/links/links.hpp"
#include "agent/store/compactor.hpp"
#include "agent/store/hash_index.hpp"

namespace vmroam {

class StoreUpkeep {
 public:
  StoreUpkeep(Loop& loop, const Links& links, Store& store, HashIndex& hashes, Reserve& reserve,
              const RetentionLimits& limits);

  // Saves the index, so that the next start is quick. The loop must have stopped.
  void finish() { compactor_.indexer().save(); }
  // Has the index and the log's own image read and mended, between two steps, and then calls `done` on the loop.
  void check_index(std::function<void(const Outcome&, const Findings&)> done);

 private:
  void step();
  void run_checks();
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
  Instant next_index_;
  bool failing_ = false;
  bool busy_ = false;
  std::vector<std::function<void(const Outcome&, const Findings&)>> checks_;
  Timer timer_;
};

}  // namespace vmroam
