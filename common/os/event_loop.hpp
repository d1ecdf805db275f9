// The real Loop: epoll, timers and two pools of threads. Calls belong on the loop's thread, unless Loop or a comment
// here says otherwise.
#pragma once

#include <atomic>
#include <future>
#include <list>

#include "common/os/descriptor.hpp"
#include "common/os/mutex.hpp"
#include "common/os/shared_loop.hpp"
#include "common/os/thread_pool.hpp"

namespace vmroam {

// These are the system's clocks and random numbers, for code that the simulation does not run. Safe on any thread.
Instant real_now();
WallTime real_wall_time();
uint64_t real_random();

class EventLoop final : public SharedLoop {
 public:
  EventLoop();

  Instant now() const override { return real_now(); }
  WallTime wall_time() const override { return real_wall_time(); }
  uint64_t random() override { return real_random(); }
  void post(Task task) override;
  void offload(Urgency urgency, Task work, std::function<void(const Outcome&)> done) override;
  TimerId start_timer(Instant when, Task task) override;
  void cancel_timer(const TimerId& id) override;
  bool wait_until(std::function<bool()> condition, Instant deadline) override;

  // Calls `ready` whenever `fd` can be read, or, if `writable`, written. Watching it again replaces that.
  void watch(int fd, Task ready, bool writable = false);
  // Stops watching `fd`. Call it before closing the descriptor.
  void unwatch(int fd);

  // Runs the loop on this thread. Returns after stop(), when no offloaded work runs any more.
  void run();
  // Makes run() return. Tasks that are posted from now on are dropped. Safe on any thread.
  void stop();

 private:
  struct Waiter {
    std::function<bool()> condition;
    Instant deadline;
    std::promise<bool> result;
  };

  void wake();
  void poll_descriptors();
  void run_timers();
  void run_posted();
  void check_waiters();

  Descriptor epoll_;
  Descriptor wakeup_;
  std::map<int, std::shared_ptr<Task>> watched_;
  std::map<TimerId, Task> timers_;
  uint64_t next_timer_ = 0;
  std::list<Waiter> waiters_;

  Mutex mutex_;
  std::vector<Task> posted_ GUARDED_BY(mutex_);
  std::list<Waiter> new_waiters_ GUARDED_BY(mutex_);
  std::atomic<bool> stopped_ = false;  // It is set under `mutex_`, so that nothing is queued afterwards.

  ThreadPool urgent_pool_{6};
  ThreadPool background_pool_{5};
};

}  // namespace vmroam
