// Saves the store's state, in the index and from time to time in the log, and then removes the segments that nothing
// needs. One thread at a time uses it, beside the store's.
#pragma once

#include "agent/store/segment_usage.hpp"
#include "agent/store/store.hpp"
#include "policies/retention.hpp"

namespace vmroam {

class Indexer {
 public:
  Indexer(Store& store, RetentionLimits limits);

  // Returns the bytes that this process has logged, plus those that earlier ones had left unindexed. So many
  // short-lived processes add up as one long one.
  uint64_t logged_bytes() const;
  // Returns whether it is time to save(). `quiet` means that nobody has written for a while.
  bool is_due(bool quiet) const;
  // Returns whether the log has anything that the index lacks, however little.
  bool is_behind() const { return store_.log_.end() != indexed_; }
  bool lacks_log_image() const { return !log_image_ && !store_.is_full(); }
  // Syncs the log, saves the index, and retires the unused segments. Up to `max_spare_bytes` of those are kept, to be
  // written over.
  void save(uint64_t max_spare_bytes = 0);
  // Reads the index, and the part of the log that could stand in for it. If either is damaged, it saves a new one.
  Findings check();
  SegmentUsage& usage() { return usage_; }

 private:
  void require_room_for_upgrade() const;
  void write_image(StoreImage& image);

  Store& store_;
  const RetentionLimits limits_;
  LogPosition indexed_;
  uint64_t inherited_bytes_ = 0;
  uint64_t indexed_at_bytes_ = 0;
  uint64_t indexed_at_edits_ = 0;
  SegmentUsage usage_;
  std::optional<LogPosition> log_image_;
};

}  // namespace vmroam
