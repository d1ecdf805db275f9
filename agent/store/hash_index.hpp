// Finds a block in the log by its content's XXH3. It is best effort, and is filled by reading the log afterwards, so
// that writers pay nothing. Safe on any thread.
#pragma once

#include "agent/store/hash_table.hpp"
#include "agent/store/segment_log.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

class HashIndex {
 public:
  HashIndex(FileSystem& files, const std::string& path, SegmentLog& log);

  // Returns whether the log has records that it has not read.
  bool is_behind() const;
  // Reads about `budget_bytes` more of the log.
  void catch_up(uint64_t budget_bytes);
  // Fills `block` with 4 KiB that have this hash, or returns false. The caller must prove that they are the bytes that
  // it wants.
  bool find(uint64_t hash, ByteSpan block);
  // Returns whether the table lists this hash, without reading the block or asking `elsewhere`.
  bool may_have(uint64_t hash) const { return table_.find(hash) != 0; }

  // If this is set, find() tries it after the log. Set it before any search.
  std::function<bool(uint64_t hash, ByteSpan block)> elsewhere;

 private:
  void fit_to_log() REQUIRES(writing_);
  size_t index_records(ByteView bytes, LogPosition start) REQUIRES(writing_);

  SegmentLog& log_;
  HashTable table_;  // Its mark is how far we have read.
  Mutex writing_;    // It is held to change `table_`, which searches read without it.
  uint32_t fitted_at_segment_ GUARDED_BY(writing_) = 0;
};

}  // namespace vmroam
