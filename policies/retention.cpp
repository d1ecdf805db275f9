#include "policies/retention.hpp"

#include <cmath>

namespace vmroam {

std::vector<uint32_t> segments_to_compact(std::vector<SegmentUse> segments, const RetentionLimits& limits, bool quiet) {
  uint64_t live = 0;
  uint64_t garbage = 0;
  uint32_t newest = 0;
  for (const SegmentUse& use : segments) {
    live += use.live_bytes;
    garbage += use.size_bytes - use.live_bytes;
    newest = std::max(newest, use.segment);
  }
  std::ranges::stable_sort(segments, {}, [](const SegmentUse& use) {
    return static_cast<double>(use.live_bytes) / static_cast<double>(use.size_bytes + 1);
  });

  std::vector<uint32_t> victims;
  uint64_t moved = 0;
  for (const SegmentUse& use : segments) {
    const bool over_bound = garbage > limits.garbage_bytes(live, quiet) && moved < limits.move_bytes_per_step;
    // Removing the newest segment means starting another, which is no gain in itself.
    if (!over_bound && (use.live_bytes != 0 || use.segment == newest)) continue;
    victims.push_back(use.segment);
    moved += use.live_bytes;
    garbage -= use.size_bytes - use.live_bytes;
  }
  return victims;
}

std::optional<size_t> checkpoint_to_thin(const std::vector<WallTime>& times, WallTime now,
                                         const std::set<WallTime>& spared) {
  std::optional<size_t> choice;
  double least = times.size() > kMaxAutomaticCheckpoints ? INFINITY : 0.5;
  for (size_t index = 1; index + 1 < times.size(); ++index) {
    const double age = seconds_in(std::max<Duration>(now - times[index + 1], 1ms));
    const double gap_left = seconds_in(times[index + 1] - times[index - 1]) / age;
    if (gap_left >= least || (age < seconds_in(10min) && times.size() <= kMaxAutomaticCheckpoints)) continue;
    if (spared.contains(times[index])) continue;
    least = gap_left;
    choice = index;
  }
  return choice;
}

}  // namespace vmroam
