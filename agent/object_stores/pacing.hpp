// Waits that another thread can cut short, and the rate limit that is built on them.
#pragma once

#include <condition_variable>
#include <cstdint>

#include "common/os/mutex.hpp"
#include "common/time.hpp"

namespace vmroam {

// A flag that is raised once and stays up. It is safe on any thread.
class Cancellation {
 public:
  void cancel();
  // Throws Failure::unreachable if cancel() has been called.
  void check() const { sleep(0s); }
  // Waits, and throws as check() does as soon as cancel() is called.
  void sleep(Duration duration) const;

 private:
  mutable Mutex mutex_;
  mutable std::condition_variable raised_;
  bool cancelled_ GUARDED_BY(mutex_) = false;
};

// Keeps one transfer to a rate. It belongs to the thread that makes the transfer.
class TransferPace {
 public:
  // A limit of 0 is none.
  TransferPace(uint64_t limit_bytes_per_second, const Cancellation& cancellation)
      : limit_bytes_per_second_(limit_bytes_per_second), cancellation_(cancellation) {}

  // Waits until some of `wanted_bytes` may go, and returns how many. It throws if the transfer is cancelled.
  size_t admit(size_t wanted_bytes);

 private:
  uint64_t limit_bytes_per_second_;
  const Cancellation& cancellation_;
  std::chrono::steady_clock::time_point paid_until_ = std::chrono::steady_clock::now();
};

}  // namespace vmroam
