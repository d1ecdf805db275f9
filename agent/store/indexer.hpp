// Saves the store's state, in the index and from time to time in the log, and then removes the segments that nothing
// needs. One thread at a time uses it, beside the store's.
#pragma once

#include "agent/store/store.hpp"
#include "policies/retention.hpp"

namespace vmroam {

std::map<uint32_t, uint64_t> live_bytes_by_segment(const ContentMap& content);

class Indexer {
 public:
  Indexer(Store& store, RetentionLimits limits);

  // `quiet` means that nobody has written for a while.
  // What this process has logged, and what earlier ones had left unindexed. So many short lives add up as one long one.
  uint64_t logged_bytes() const;
  bool is_due(bool quiet) const;
  // So many bytes of the segments that go are kept, to be written over.
  void save(uint64_t max_spare_bytes = 0);
  // Reads the index, and the part of the log that could stand in for it. If either is damaged, it saves a new one.
  Findings check();

 private:
  bool lacks_log_image() const { return !log_image_ && !store_.is_full(); }
  void write_image(StoreImage& image);

  Store& store_;
  const RetentionLimits limits_;
  LogPosition indexed_;
  uint64_t inherited_bytes_ = 0;
  uint64_t indexed_at_bytes_ = 0;
  uint64_t index_entries_ = 0;
  std::optional<LogPosition> log_image_;
};

}  // namespace vmroam
