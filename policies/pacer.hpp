// Decides how much bulk data may be on one path at once: enough to fill it, and so little that its queue stays short.
//
// The least round trip ever seen is the empty path. What a round trip takes beyond that was spent in a queue, ours or
// anyone's, and the window is scaled until that is the target. So it also yields to other traffic.
#pragma once

#include <cstdint>

#include "common/bytes.hpp"
#include "common/time.hpp"

namespace vmroam {

class Pacer {
 public:
  static constexpr Duration kTargetQueue = 12ms;

  // Notes the acknowledgement of something sent at `sent`. `wanting` says that more was waiting to be sent; the window
  // grows only then.
  void note_ack(Instant now, Instant sent, bool wanting);

  // Returns how many bytes may be unacknowledged.
  uint64_t window_bytes() const { return static_cast<uint64_t>(window_); }
  // Returns the size into which to cut messages, for this window.
  uint64_t fragment_bytes() const;
  // Returns the gap to leave after sending `bytes`, so that a window does not go out as one burst.
  Duration spacing(uint64_t bytes) const;

 private:
  static constexpr double kMaxWindow = 16 * kMiB;

  // Delay on so short a path is a busy processor's, and smaller fragments would only make that busier.
  bool is_wired() const { return base_ < 1ms; }
  double min_window() const { return is_wired() ? 64 * kKiB : 4 * kKiB; }
  void adjust(Duration round_trip);

  double window_ = 64 * kKiB;
  Duration base_ = Duration::max();
  Duration last_round_trip_ = 0s;
  // Only what was sent after the last adjustment says anything about it.
  Instant adjusted_;
  Duration least_ = Duration::max();
  bool wanting_ = false;
  int empty_rounds_ = 3;
  int floor_rounds_ = 0;
};

}  // namespace vmroam
