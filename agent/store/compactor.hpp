// Keeps the store's restart quick and gives space back. One thread at a time uses it, while others use the store.
//
// A segment goes in three steps: the content map forgets what nothing uses, what is still used is copied to the end of
// the log, and the file is removed once an index that does not name it is durable.
#pragma once

#include "agent/store/store.hpp"
#include "policies/retention.hpp"

namespace vmroam {

class Compactor {
 public:
  explicit Compactor(Store& store, RetentionLimits limits = {});

  // Whether step() has anything to do. `quiet` means that nobody has written for a while.
  bool is_due(bool quiet) const;
  // Does a bounded amount of work.
  void step(bool quiet);
  // Saves the index, and removes the segments that nothing uses.
  void save_index();

 private:
  // Changes whenever something may have become garbage.
  uint64_t turnover() const;
  bool sweep_is_due(bool quiet) const;
  bool index_is_due(bool quiet) const;
  std::vector<CheckpointPtr> kept_checkpoints() const;
  void forget_unused();
  std::vector<uint32_t> choose_victims(bool quiet);
  void move_out_of(const std::vector<uint32_t>& victims);
  void move(const std::vector<Store::Placed>& batch);

  Store& store_;
  const RetentionLimits limits_;
  std::optional<uint64_t> swept_turnover_;
  uint64_t swept_at_bytes_ = 0;
  uint64_t live_bytes_ = 0;
  uint64_t max_spare_bytes_ = 0;
  bool unfinished_ = false;
  LogPosition indexed_;
  uint64_t indexed_at_bytes_ = 0;
  uint64_t index_entries_ = 0;
};

}  // namespace vmroam
