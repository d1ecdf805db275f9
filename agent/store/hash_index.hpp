// Finds a block in the log by its content's XXH3. It is best effort, and is filled by reading the log afterwards, so
// that writers pay nothing. Safe on any thread.
//
// However a block is given up, it can be found until its segment goes. Its copies in other segments are listed beside
// it, so that those are found from then on, and what has gone is the first to make way in the table.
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
  // Returns whether those are more than a search should have to wait for.
  bool is_far_behind() const;
  // Reads about `budget_bytes` more of the log.
  void catch_up(uint64_t budget_bytes);
  // Fills `block` with 4 KiB that have this hash, or returns false. The caller must prove that they are the bytes that
  // it wants.
  bool find(uint64_t hash, ByteSpan block);
  // Returns whether the table lists a disk's block with this hash, without reading that or asking `elsewhere`.
  bool may_have(uint64_t hash) const;

  // If this is set, find() tries it too. Set it before any search.
  std::function<bool(uint64_t hash, ByteSpan block)> elsewhere;

 private:
  void fit_to_log() REQUIRES(writing_);
  size_t index_records(ByteView bytes, LogPosition start, uint64_t& budget_bytes) REQUIRES(writing_);
  void insert(uint64_t hash, uint64_t place) REQUIRES(writing_);
  Bytes unpack(LogPosition record) const;
  bool read(uint64_t place, uint64_t hash, ByteSpan block);

  SegmentLog& log_;
  HashTable table_;  // Its mark is how far we have read.
  Mutex writing_;    // It is held to change `table_`, which searches read without it.
  uint32_t fitted_at_segment_ GUARDED_BY(writing_) = 0;
  // Searches for memory come in its order, so the last packed record is kept.
  Mutex unpacking_;
  uint64_t unpacked_place_ GUARDED_BY(unpacking_) = 0;
  Bytes unpacked_ GUARDED_BY(unpacking_);
  std::vector<uint64_t> unpacked_hashes_ GUARDED_BY(unpacking_);
};

}  // namespace vmroam
