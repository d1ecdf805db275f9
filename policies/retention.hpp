// Decides what to keep: when garbage in the log is worth the work of getting rid of it, and how much history to pin.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <set>
#include <vector>

#include "common/bytes.hpp"
#include "common/time.hpp"

namespace vmroam {

// A disk is quiet after this long with no write.
constexpr Duration kQuietAfter = 5s;

// The bounds on garbage and history. Tests make them smaller.
struct RetentionLimits {
  uint64_t quiet_garbage_bytes = 8 * kMiB;
  uint64_t busy_garbage_bytes = 256 * kMiB;
  // The index is saved once so much has been logged, or the maps have had `unindexed_edits`. More makes a restart
  // slower, and takes memory; less rewrites the index more often.
  uint64_t log_tail_bytes = 512 * kMiB;
  uint64_t move_bytes_per_step = 256 * kMiB;
  uint64_t live_bytes_per_garbage_byte = 8;
  uint64_t min_history_bytes = 128 * kMiB;
  // A MiB of a disk that takes so many reads is copied into order. That writes at most three times what scattered it.
  size_t scattered_reads = 176;
  // With less free than this, nothing is kept that only might be wanted: deleted VMs, and history beyond its bound.
  uint64_t low_space_bytes = kGiB;
  uint64_t unindexed_edits = 50'000;

  // Returns how much garbage the log may hold. While the guest writes it is more, since each byte moved then competes
  // with the guest.
  uint64_t garbage_bytes(uint64_t live_bytes, bool quiet) const {
    return quiet ? std::max(quiet_garbage_bytes, live_bytes / live_bytes_per_garbage_byte)
                 : std::max(busy_garbage_bytes, live_bytes);
  }
  // Returns how many bytes of emptied segments to keep, to be written over while the disk is busy.
  uint64_t spare_bytes() const { return 2 * busy_garbage_bytes; }
  // Returns how much data a VM's history may keep alive by default.
  uint64_t history_bytes(uint64_t live_bytes) const { return std::max(min_history_bytes, live_bytes / 4); }
  // Returns how much may be logged between two searches for garbage.
  uint64_t sweep_gap_bytes(uint64_t live_bytes) const { return std::max(busy_garbage_bytes, live_bytes / 4); }
};

struct SegmentUse {
  uint32_t segment = 0;
  uint64_t size_bytes = 0;
  uint64_t live_bytes = 0;
};

// Chooses the segments to compact: all that are empty, and then the emptiest, until the garbage is within its bound or
// the step's budget is spent.
std::vector<uint32_t> segments_to_compact(std::vector<SegmentUse> segments, const RetentionLimits& limits, bool quiet);

// An automatic checkpoint is taken when a VM stops, and at most this often while it runs.
constexpr Duration kHistoryGap = 1min;
constexpr size_t kMaxAutomaticCheckpoints = 32;
// How long a user has to notice an accident: a VM that was deleted, or most of a disk overwritten.
constexpr std::chrono::days kTimeToNotice{7};

// Returns the index of an automatic checkpoint that can go because its neighbours are close for its age, if any. So
// there are minutes between the recent ones, and days between the old. `times` must be oldest first. The first, the
// last and those that are `spared` stay.
std::optional<size_t> checkpoint_to_thin(const std::vector<WallTime>& times, WallTime now,
                                         const std::set<WallTime>& spared = {});

}  // namespace vmroam
