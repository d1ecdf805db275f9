// Keeps the store's restart and reads quick, and gives space back. One thread at a time uses it, beside the store's.
//
// A segment goes in three steps: the content map forgets what nothing uses, what is still used is copied to the end of
// the log, and the file is removed once an index that does not name it is durable.
// While the disk is quiet, what is scattered is first copied into order, so that it can be read in one go.
#pragma once

#include "agent/store/indexer.hpp"
#include "agent/store/scatter.hpp"
#include "agent/store/sweeper.hpp"

namespace vmroam {

class Compactor {
 public:
  explicit Compactor(Store& store, RetentionLimits limits = {});

  // Returns whether step() has anything to do. `quiet` means that nobody has written for a while.
  bool is_due(bool quiet) const;
  // Does a bounded amount of compaction and indexing. It blocks on the disk.
  void step(bool quiet);
  // Saves the index, whether or not that is due.
  void save_index();
  Indexer& indexer() { return indexer_; }

 private:
  // Returns a count that changes whenever something may have become garbage.
  uint64_t garbage_events() const;
  bool sweep_is_due(bool quiet) const;
  bool put_in_order();
  std::vector<uint32_t> choose_victims(bool quiet);
  void move_out_of(const std::vector<uint32_t>& victims);
  void move(const std::vector<Placed>& batch);

  Store& store_;
  const RetentionLimits limits_;
  std::optional<uint64_t> swept_events_;
  uint64_t swept_at_bytes_ = 0;
  uint64_t live_bytes_ = 0;
  uint64_t max_spare_bytes_ = 0;
  bool unfinished_ = false;
  Scatter scatter_;
  std::optional<uint64_t> ordered_changes_;
  Sweeper sweeper_;
  Indexer indexer_;
};

}  // namespace vmroam
