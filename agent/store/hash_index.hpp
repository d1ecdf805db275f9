// Finds a block in the log by its content's XXH3. It is best effort: a fixed table in one file that is never synced,
// forgets when it is crowded, and is filled by reading the log behind the writers' backs. Safe on any thread.
#pragma once

#include "agent/store/segment_log.hpp"

namespace vmroam {

class HashIndex {
 public:
  HashIndex(FileSystem& files, const std::string& path, SegmentLog& log);

  bool is_behind() const;
  // Reads about `budget_bytes` more of the log.
  void catch_up(uint64_t budget_bytes);
  // Fills `block` with 4 KiB that have this hash. The caller must prove that they are the bytes that it wants.
  bool find(uint64_t hash, ByteSpan block);

 private:
  struct Header {
    uint64_t version = 0;
    uint64_t buckets = 0;
    LogPosition cursor;
    uint64_t checksum = 0;
  };

  struct Slot {
    uint64_t hash = 0;
    LogPosition frame;
  };

  using Bucket = std::array<Slot, 4>;

  void fit_to_log();
  void save_header();
  size_t index_records(ByteView bytes);
  void insert(uint64_t hash, LogPosition frame);
  uint64_t read_bucket(uint64_t hash, Bucket& bucket);

  SegmentLog& log_;
  const std::unique_ptr<File> file_;
  std::mutex writing_;  // guards the next two
  Header header_;
  uint32_t fitted_at_segment_ = 0;
  std::atomic<uint64_t> buckets_ = 0;
  std::atomic<uint64_t> cursor_ = 0;
};

}  // namespace vmroam
