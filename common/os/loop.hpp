// The clock, randomness and scheduling of a daemon's state machines, which all run on one thread.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <utility>

#include "common/error.hpp"
#include "common/time.hpp"

namespace vmroam {

using Task = std::function<void()>;
// What became of work that was done elsewhere: nothing, or the error that it threw.
using Outcome = std::optional<Error>;

// The interface to one such thread, real or simulated. An Error that escapes a task is logged, and the loop goes on.
class Loop {
 public:
  // Urgent work never queues behind background work.
  enum class Urgency { urgent, background };
  using TimerId = std::pair<Instant, uint64_t>;

  virtual ~Loop() = default;

  // These three give the time and a random number. They, post() and offload() may be called on any thread.
  virtual Instant now() const = 0;
  virtual WallTime wall_time() const = 0;
  virtual uint64_t random() = 0;
  // Runs `task` on the loop, later.
  virtual void post(Task task) = 0;
  // Runs `work`, which may block, on another thread, and then `done` on the loop.
  virtual void offload(Urgency urgency, Task work, std::function<void(const Outcome&)> done) = 0;

  // These schedule a task, and cancel it unless it has run. Call them only on the loop. Most code uses a Timer.
  virtual TimerId start_timer(Instant when, Task task) = 0;
  virtual void cancel_timer(const TimerId& id) = 0;
};

// Runs one task at the earliest time that anyone asked for, once however many asked. It lives on the loop.
class Timer {
 public:
  Timer(Loop& loop, Task task) : loop_(loop), task_(std::move(task)) {}
  Timer(const Timer&) = delete;
  Timer& operator=(const Timer&) = delete;
  ~Timer() { cancel(); }

  // These ask for the task to run at a time, after a delay, or in the loop's next round. They never postpone it.
  void at(Instant when) {
    if (when == kNever || (timer_ && timer_->first <= when)) return;
    cancel();
    timer_ = loop_.start_timer(when, [this] {
      timer_.reset();
      task_();
    });
  }
  void after(Duration delay) { at(loop_.now() + delay); }
  void soon() { at(loop_.now()); }
  // Withdraws every request so far.
  void cancel() {
    if (timer_) loop_.cancel_timer(*timer_);
    timer_.reset();
  }

 private:
  Loop& loop_;
  Task task_;
  std::optional<Loop::TimerId> timer_;
};

// Calls its listeners in turn, on the caller's thread. They must outlive it or the loop's last task.
template <class... Args>
class Signal {
 public:
  void connect(std::function<void(Args...)> listener) { listeners_.push_back(std::move(listener)); }
  void operator()(Args... args) const {
    for (const auto& listener : listeners_) listener(args...);
  }

 private:
  std::vector<std::function<void(Args...)>> listeners_;
};

// Guards the callbacks of an object on the loop that can end before the answers that it waits for have come.
class Lifetime {
 public:
  // Wraps `function` so that it does nothing once this has been destroyed.
  template <class Function>
  auto guard(Function function) const {
    return [alive = std::weak_ptr(token_), function = std::move(function)](const auto&... arguments) {
      if (!alive.expired()) function(arguments...);
    };
  }

 private:
  std::shared_ptr<char> token_ = std::make_shared<char>();
};

// Runs `work`, and returns the error that it threw, if any. Other standard exceptions become an Error too.
Outcome attempt(const Task& work);
// Runs `work`, and returns an error that says that a file is damaged. It throws any other error.
Outcome find_damage_in(const Task& work);

}  // namespace vmroam
