// Decides what to fetch before it is asked for. These classes have no locks.
#pragma once

#include <deque>
#include <vector>

#include "common/model/range_map.hpp"
#include "common/time.hpp"

namespace vmroam {

// Follows a few sequential readers at once. The further one has come, the further ahead of it we fetch.
class ReadAhead {
 public:
  // Notes a read, and returns what to fetch now, which is mostly nothing.
  SectorRange note_read(SectorRange read);

 private:
  struct Stream {
    Sector end = 0;
    Sector consumed = 0;
    Sector fetched_until = 0;
  };

  std::deque<Stream> streams_;  // The most recent comes first.
};

// Returns what to fetch around a miss on a fast link, since files that were made together lie together.
SectorRange neighbourhood(SectorRange miss);

// What a VM used, in the order in which it is worth fetching.
struct Usage {
  uint64_t stamp = 0;
  std::vector<SectorRange> boot;    // These were read early in a run, in this order.
  std::vector<SectorRange> recent;  // The newest comes first.

  bool operator==(const Usage&) const = default;
};

constexpr size_t kMaxUsageRanges = 16384;

// Notes one run's reads and writes in bounded memory.
class UsageRecorder {
 public:
  // Notes one read or write. Until end_boot(), a read also counts as part of the boot.
  void note(SectorRange range, bool is_read);
  void end_boot() { booting_ = false; }
  // Returns what this run used, followed by what it did not touch of `earlier`, whose stamp it keeps.
  Usage merged_with(const Usage& earlier) const;

 private:
  bool booting_ = true;
  std::vector<SectorRange> boot_;
  std::deque<SectorRange> recent_;  // The oldest comes first.
};

}  // namespace vmroam
