// A thread that runs a task over and over, with a pause before each run, for as long as this object lives.
#pragma once

#include <condition_variable>
#include <thread>

#include "common/os/loop.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

class Ticker {
 public:
  // Declare it after all that the task uses. The task must not throw.
  Ticker(Duration pause, Task task) : thread_([this, pause, task = std::move(task)] { work(pause, task); }) {}

  // Waits for a run that is under way.
  ~Ticker() {
    {
      const Lock lock(mutex_);
      stopping_ = true;
    }
    wake_.notify_all();
    thread_.join();
  }

 private:
  void work(Duration pause, const Task& task) {
    const auto is_stopping = [&] { return mutex_.assert_held(), stopping_; };
    for (Lock lock(mutex_); !wake_.wait_for(lock, pause, is_stopping); lock.lock()) {
      lock.unlock();
      task();
    }
  }

  Mutex mutex_;
  std::condition_variable wake_;
  bool stopping_ GUARDED_BY(mutex_) = false;
  std::thread thread_;
};

}  // namespace vmroam
