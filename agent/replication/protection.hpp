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

  // Whether flushes should call await() at all. Other threads may read it.
  std::shared_ptr<const std::atomic<bool>> in_force() const { return in_force_; }
  void await(Task done);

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
  Mark recent_;  // what a peer must have to count as caught up
  Instant recent_until_;
  Timer timer_;
};

}  // namespace vmroam
