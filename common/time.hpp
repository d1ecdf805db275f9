// The types of time. The clocks themselves are in Loop, so that the simulation can replace them.
#pragma once

#include <chrono>

namespace vmroam {

using namespace std::chrono_literals;

using Duration = std::chrono::microseconds;
// A time for timeouts. Its clock keeps counting while the machine sleeps.
using Instant = std::chrono::time_point<std::chrono::steady_clock, Duration>;
// A time for people to read. Nothing that keeps data safe depends on it.
using WallTime = std::chrono::time_point<std::chrono::system_clock, std::chrono::milliseconds>;

constexpr Instant kNever = Instant::max();

// These convert between a duration and a number of seconds.
inline double seconds_in(Duration duration) { return std::chrono::duration<double>(duration).count(); }
inline Duration from_seconds(double seconds) {
  return std::chrono::duration_cast<Duration>(std::chrono::duration<double>(seconds));
}

}  // namespace vmroam
