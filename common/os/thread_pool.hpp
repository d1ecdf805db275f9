#pragma once

#include <condition_variable>
#include <deque>
#include <mutex>
#include <thread>
#include <vector>

#include "common/os/loop.hpp"

namespace vmroam {

// Starts threads as they are needed. Callers bound the queue. Tasks must not throw.
class ThreadPool {
 public:
  explicit ThreadPool(size_t max_threads) : max_threads_(max_threads) {}
  ~ThreadPool() { stop(); }

  void submit(Task task);
  // Waits for the tasks that have begun, and drops the others and all later ones.
  void stop();

 private:
  void work();

  const size_t max_threads_;
  std::mutex mutex_;  // guards all below
  std::condition_variable wake_;
  std::deque<Task> queue_;
  std::vector<std::thread> threads_;
  size_t idle_ = 0;
  bool stopped_ = false;
};

}  // namespace vmroam
