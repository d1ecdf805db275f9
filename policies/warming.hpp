// Decides when a guest's memory is worth a round of sending ahead. A round is of use only for the pages that then stay
// as they are, and of most use when the person has just left.
#pragma once

#include <algorithm>

#include "common/bytes.hpp"
#include "common/time.hpp"

namespace vmroam {

class Warming {
 public:
  // What a look at the guest's memory has found.
  struct Look {
    uint64_t changed_bytes = 0;  // since the last round
    uint64_t moving_bytes = 0;   // since the look before
  };

  // Rounds take this much of a link in the long run, while the person works.
  static constexpr double kBytesPerSecond = 36'000;
  // Less than this crosses in a moment when the guest moves.
  static constexpr uint64_t kWorthBytes = 16 * kMiB;

  // Notes a look, and returns whether a round is due. `max_lag` is the user's limit for disk blocks.
  bool is_due(Instant now, const Look& look, Duration max_lag) {
    if (look.moving_bytes > look.changed_bytes / 6) calm_since_ = now;
    if (look.changed_bytes != 0 && now - last_round_ >= 6 * max_lag) return true;
    if (look.changed_bytes < look.moving_bytes + kWorthBytes) return false;
    // The longer the guest has been calm, the more of the link's time may be taken in advance.
    const Duration calm = now - calm_since_;
    return now - last_round_ >= max_lag || paid_until_ <= now + (calm >= 15s ? 12 * calm : 0s);
  }

  // Notes a round that has ended. `sent_bytes` is what it cost the peer that was nearest to having it all.
  void note_round(Instant now, uint64_t sent_bytes) {
    const Duration cost = std::min<Duration>(from_seconds(static_cast<double>(sent_bytes) / kBytesPerSecond), 6min);
    paid_until_ = std::min(std::max(paid_until_, now) + cost, now + 15min);
    last_round_ = calm_since_ = now;
  }

 private:
  Instant last_round_, calm_since_, paid_until_;
};

}  // namespace vmroam
