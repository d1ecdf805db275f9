// What to fetch before it is asked for.
#pragma once

#include <deque>
#include <vector>

#include "common/model/range_map.hpp"
#include "common/time.hpp"

namespace vmroam {

// Follows a few sequential readers at once. The further one has come, the further ahead of it we fetch.
class ReadAhead {
 public:
  // Returns what to fetch now, which is mostly nothing.
  SectorRange note_read(SectorRange read);

 private:
  struct Stream {
    Sector end = 0;
    Sector consumed = 0;
    Sector fetched_until = 0;
  };

  std::deque<Stream> streams_;  // the most recent first
};

// Around a miss on a fast link: files that were made together lie together.
SectorRange neighbourhood(SectorRange miss);

// What a VM used, in the order in which it is worth fetching.
struct Usage {
  uint64_t stamp = 0;
  std::vector<SectorRange> boot;    // read early in a run, in order
  std::vector<SectorRange> recent;  // the newest first

  bool operator==(const Usage&) const = default;
};

constexpr size_t kMaxUsageRanges = 16384;

// Notes one run's reads and writes in bounded memory.
class UsageRecorder {
 public:
  void note(SectorRange range, bool is_read);
  void end_boot() { booting_ = false; }
  // This run's first, then what it did not touch of `earlier`.
  Usage merged_with(const Usage& earlier) const;

 private:
  bool booting_ = true;
  std::vector<SectorRange> boot_;
  std::deque<SectorRange> recent_;  // the oldest first
};

}  // namespace vmroam
