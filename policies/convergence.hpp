// Decides when a guest that is moving live should stop, so that the move always ends and the pause is as short as it
// can be.
#pragma once

#include <optional>

#include "common/time.hpp"

namespace vmroam {

// The least and the greatest limit on the pause. QEMU stops the guest once what is left would take less than the limit,
// at the speed of the last tenth of a second.
constexpr Duration kNoPause = 1ms;
constexpr Duration kAnyPause = 2000s;

// How far QEMU's passes over the guest's memory have come.
struct MoveProgress {
  bool near = false;  // The link is a LAN.
  Duration first_pass{};
  // The time since QEMU finished its first pass, or nothing if it has not.
  std::optional<Duration> since_first_pass;
  unsigned passes = 0;
};

// Returns the limit on the pause to give QEMU now. It grows as the move goes on.
inline Duration allowed_pause(const MoveProgress& move) {
  // The first pass is mostly references, and says nothing about how fast changed pages cross.
  if (!move.since_first_pass || (!move.near && *move.since_first_pass < 250ms)) return kNoPause;
  const Duration since = *move.since_first_pass;
  if (since < 1500ms) return move.near ? 10ms : 60ms;
  // Meanwhile QEMU throttles the guest more with each pass that gains nothing.
  const bool hopeless = since > 15s && (move.passes >= 6 || since > 60s + move.first_pass);
  return hopeless ? kAnyPause : 300ms;
}

}  // namespace vmroam
