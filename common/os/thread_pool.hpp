// A pool of threads for work that blocks. Safe on any thread.
#pragma once

#include <condition_variable>
#include <deque>
#include <thread>
#include <vector>

#include "common/os/loop.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

// Starts threads as they are needed. Callers bound the queue. Tasks must not throw.
class ThreadPool {
 public:
  explicit ThreadPool(size_t max_threads) : max_threads_(max_threads) {}
  ~ThreadPool() { stop(); }

  // Queues a task, and starts a thread for it if none is idle and the limit allows.
  void submit(Task task);
  // Waits for the tasks that have begun, and drops the others and all later ones. A task must not call it.
  void stop();

 private:
  void work();

  const size_t max_threads_;
  Mutex mutex_;
  std::condition_variable wake_;
  std::deque<Task> queue_ GUARDED_BY(mutex_);
  std::vector<std::thread> threads_ GUARDED_BY(mutex_);
  size_t idle_ GUARDED_BY(mutex_) = 0;
  bool stopped_ GUARDED_BY(mutex_) = false;
};

}  // namespace vmroam
