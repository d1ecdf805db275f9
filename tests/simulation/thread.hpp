// A thread that runs only while the simulation waits for it, so that code which blocks stays a function of the seed.
#pragma once

#include <condition_variable>
#include <thread>

#include "common/os/loop.hpp"

namespace vmroam::testing {

class SimulatedThread {
 public:
  // `body` begins at the first resume(). It must not throw, and must have ended before this is destroyed.
  explicit SimulatedThread(Task body);
  ~SimulatedThread() { thread_.join(); }

  // Lets it run until it yields or ends.
  void resume() { pass_turn(true); }
  // On the thread itself: goes back to whoever called resume(), until the next such call.
  void yield() { pass_turn(false); }
  bool has_ended() const { return has_ended_; }

 private:
  void pass_turn(bool to_thread);

  std::mutex mutex_;
  std::condition_variable turn_changed_;
  bool is_its_turn_ = false;
  bool has_ended_ = false;
  std::thread thread_;
};

}  // namespace vmroam::testing
