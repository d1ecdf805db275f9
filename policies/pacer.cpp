#include "policies/pacer.hpp"

#include <algorithm>
#include <utility>

namespace vmroam {

void Pacer::note_ack(Instant now, Instant sent, bool wanting) {
  const Duration round_trip = std::max<Duration>(now - sent, 1us);
  base_ = std::min(base_, round_trip);
  if (sent < adjusted_) return;
  wanting_ = wanting_ || wanting;
  // A change takes most of a round trip to show in the queue, so the early samples are left out.
  if (sent < adjusted_ + base_ / 2) return;
  least_ = std::min(least_, round_trip);
  if (sent < adjusted_ + std::max<Duration>(base_ * 3 / 4, 2ms)) return;
  adjust(std::exchange(least_, Duration::max()));
  adjusted_ = now;
  wanting_ = false;
}

void Pacer::adjust(Duration round_trip) {
  last_round_trip_ = round_trip;
  // If even the smallest window sees a queue for long, the path itself has become longer.
  floor_rounds_ = window_ <= min_window() ? floor_rounds_ + 1 : 0;
  if (floor_rounds_ > 16) base_ = round_trip;

  double factor = seconds_in(base_ + kTargetQueue) / seconds_in(round_trip);
  empty_rounds_ = round_trip - base_ < kTargetQueue / 3 ? empty_rounds_ + 1 : 0;
  if (empty_rounds_ > 3) factor = std::max(factor, base_ > 60ms ? 2.0 : 1.5);
  window_ = std::clamp(window_ * std::clamp(factor, 0.5, wanting_ ? 2.0 : 1.0), min_window(), kMaxWindow);
}

uint64_t Pacer::fragment_bytes() const {
  return std::clamp<uint64_t>(window_bytes() / (is_wired() ? 2 : 16), kKiB, 256 * kKiB);
}

Duration Pacer::spacing(uint64_t bytes) const {
  return from_seconds(seconds_in(last_round_trip_) * static_cast<double>(bytes) / (1.2 * window_));
}

}  // namespace vmroam
