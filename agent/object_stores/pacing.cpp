#include "agent/object_stores/pacing.hpp"

#include <algorithm>

#include "common/error.hpp"

namespace vmroam {

void Cancellation::cancel() {
  const Lock lock(mutex_);
  cancelled_ = true;
  raised_.notify_all();
}

void Cancellation::sleep(Duration duration) const {
  const auto end = std::chrono::steady_clock::now() + duration;
  Lock lock(mutex_);
  while (!cancelled_ && std::chrono::steady_clock::now() < end) raised_.wait_until(lock, end);
  if (cancelled_) fail(Failure::unreachable, "the request to the vault was cancelled.");
}

size_t TransferPace::admit(size_t wanted_bytes) {
  cancellation_.check();
  if (limit_bytes_per_second_ == 0) return wanted_bytes;
  const size_t bytes = std::min<uint64_t>(wanted_bytes, std::max<uint64_t>(limit_bytes_per_second_ / 20, 1));
  const auto now = std::chrono::steady_clock::now();
  // A transfer that was held up may catch up a little, but not in a long burst.
  paid_until_ = std::max(paid_until_, now - 100ms) +
                from_seconds(static_cast<double>(bytes) / static_cast<double>(limit_bytes_per_second_));
  cancellation_.sleep(std::chrono::ceil<Duration>(paid_until_ - now));
  return bytes;
}

}  // namespace vmroam
