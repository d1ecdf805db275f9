#include "tests/simulation/thread.hpp"

namespace vmroam::testing {

SimulatedThread::SimulatedThread(Task body)
    : thread_([this, body = std::move(body)]() mutable {
        std::unique_lock lock(mutex_);
        turn_changed_.wait(lock, [&] { return is_its_turn_; });
        lock.unlock();
        std::exchange(body, {})();  // so that what it holds is destroyed within its turn
        lock.lock();
        has_ended_ = true;
        is_its_turn_ = false;
        turn_changed_.notify_one();
      }) {}

void SimulatedThread::pass_turn(bool to_thread) {
  std::unique_lock lock(mutex_);
  is_its_turn_ = to_thread;
  lock.unlock();
  turn_changed_.notify_one();
  lock.lock();
  turn_changed_.wait(lock, [&] { return is_its_turn_ != to_thread; });
}

}  // namespace vmroam::testing
