// `--protection peer`: a flush also waits until a LAN peer has a complete checkpoint with all that it covers.
// If none gets there in time, flushes stop waiting, and start again when one has caught up. It lives on the loop.
#pragma once

#include <atomic>

#include "agent/replication/replica.hpp"

namespace vmroam {

class Protection {
 public:
  static constexpr Duration kTimeout = 1700ms;

  Protection(const Services& services, Replica& replica);

  // Returns the flag that says whether flushes should call await() at all. Other threads may read it.
  std::shared_ptr<const std::atomic<bool>> in_force() const { return in_force_; }
  // Cuts a checkpoint, and calls `done` once a LAN peer has all of it, or protection has lapsed, which takes at most
  // kTimeout.
  void await(Task done);

  // Makes it look at the peers' reports again soon.
  void wake() { timer_.soon(); }

 private:
  struct Waiter {
    Instant deadline;
    std::optional<Mark> mark;
    Task done;
  };

  void step();

  const Services services_;
  Replica& replica_;
  const std::shared_ptr<std::atomic<bool>> in_force_ = std::make_shared<std::atomic<bool>>(false);
  std::deque<std::shared_ptr<Waiter>> waiters_;
  bool fallen_back_ = false;
  Mark recent_;  // A peer must have this to count as caught up.
  Instant recent_until_;
  Timer timer_;
};

}  // namespace vmroam
