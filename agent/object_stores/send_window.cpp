#include "agent/object_stores/send_window.hpp"

#include <linux/sockios.h>
#include <sys/ioctl.h>

#include "common/os/event_loop.hpp"

namespace vmroam {
namespace {

constexpr Duration kWindowLookGap = 1ms;
constexpr Duration kLongestWindowWait = 1s;
// This is too little to hide a transfer that has stalled.
constexpr size_t kTrickleBytes = 64;
constexpr uint64_t kLeastWindowPart = 2 * kKiB;

}  // namespace

size_t SendWindow::admit(int socket, size_t wanted_bytes, const Cancellation& cancellation) {
  const Instant began = real_now();
  for (;; cancellation.sleep(kWindowLookGap)) {
    int queued = 0;
    if (::ioctl(socket, SIOCOUTQ, &queued) != 0) return wanted_bytes;
    const auto queued_bytes = static_cast<uint64_t>(queued);
    const Instant now = real_now();
    for (; !unacknowledged_.empty() && unacknowledged_.front().first + queued_bytes <= admitted_bytes_;
         unacknowledged_.pop_front())
      pacer_.note_ack(now, unacknowledged_.front().second, true);
    const bool has_room = queued_bytes < pacer_.window_bytes();
    if (!has_room && now - began < kLongestWindowWait) continue;
    const size_t bytes =
        std::min(wanted_bytes, has_room ? std::max(pacer_.window_bytes() / 8, kLeastWindowPart) : kTrickleBytes);
    unacknowledged_.emplace_back(admitted_bytes_ += bytes, now);
    return bytes;
  }
}

}  // namespace vmroam
