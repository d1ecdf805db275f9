#include "common/os/thread_pool.hpp"

namespace vmroam {

void ThreadPool::submit(Task task) {
  {
    const Lock lock(mutex_);
    if (stopped_) return;
    queue_.push_back(std::move(task));
    if (queue_.size() > idle_ && threads_.size() < max_threads_) threads_.emplace_back([this] { work(); });
  }
  wake_.notify_one();
}

void ThreadPool::stop() {
  std::vector<std::thread> threads;
  std::deque<Task> dropped;
  {
    const Lock lock(mutex_);
    stopped_ = true;
    threads.swap(threads_);
    dropped.swap(queue_);
  }
  wake_.notify_all();
  for (std::thread& thread : threads) thread.join();
}

void ThreadPool::work() {
  Lock lock(mutex_);
  while (true) {
    ++idle_;
    while (!stopped_ && queue_.empty()) wake_.wait(lock);
    --idle_;
    if (stopped_) return;
    Task task = std::move(queue_.front());
    queue_.pop_front();
    lock.unlock();
    task();
    task = nullptr;
    lock.lock();
  }
}

}  // namespace vmroam
