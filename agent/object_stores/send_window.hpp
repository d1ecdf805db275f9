// Keeps an upload from filling the queues on its way, as Pacer does for links between machines. It learns the round
// trips from the kernel's count of unacknowledged bytes. It belongs to the thread that uses the socket.
#pragma once

#include <deque>

#include "agent/object_stores/pacing.hpp"
#include "policies/pacer.hpp"

namespace vmroam {

class SendWindow {
 public:
  // Waits until the path has room, and returns how many of `wanted_bytes` may go now. After a second it lets a few go
  // all the same, so that the caller can look for an answer. It throws if the transfer is cancelled.
  size_t admit(int socket, size_t wanted_bytes, const Cancellation& cancellation);
  // Forgets what is on its way. Call it before each request.
  void restart() { unacknowledged_.clear(); }

 private:
  Pacer pacer_;
  uint64_t admitted_bytes_ = 0;
  std::deque<std::pair<uint64_t, Instant>> unacknowledged_;  // It has where each part ends, and when it went.
};

}  // namespace vmroam
