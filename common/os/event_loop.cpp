#include "common/os/event_loop.hpp"

#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/random.h>

#include <array>

#include "common/log.hpp"

namespace vmroam {
namespace {

void run_logged(const Task& task) {
  if (const Outcome error = attempt(task)) log::warning("{}", error->what());
}

Error stopping() { return {Failure::failed, "the agent is stopping. Run 'vmctl up', and try again."}; }

}  // namespace

Instant real_now() {
  timespec time{};
  clock_gettime(CLOCK_BOOTTIME, &time);
  return Instant(std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec / 1000));
}

WallTime real_wall_time() { return std::chrono::floor<std::chrono::milliseconds>(std::chrono::system_clock::now()); }

uint64_t real_random() {
  uint64_t value = 0;
  invariant(getrandom(&value, sizeof value, 0) == sizeof value, "the kernel gives random numbers");
  return value;
}

EventLoop::EventLoop() : epoll_(epoll_create1(EPOLL_CLOEXEC)), wakeup_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) {
  if (!epoll_ || !wakeup_) fail_system("create", "an event loop");
  watch(wakeup_.get(), [this] {
    eventfd_t ignored = 0;
    eventfd_read(wakeup_.get(), &ignored);
  });
}

void EventLoop::wake() { eventfd_write(wakeup_.get(), 1); }

void EventLoop::post(Task task) {
  const Lock lock(mutex_);
  if (stopped_) return;
  posted_.push_back(std::move(task));
  if (posted_.size() == 1) wake();
}

void EventLoop::offload(Urgency urgency, Task work, std::function<void(const Outcome&)> done) {
  ThreadPool& pool = urgency == Urgency::urgent ? urgent_pool_ : background_pool_;
  pool.submit([this, work = std::move(work), done = std::move(done)]() mutable {
    Outcome outcome = attempt(work);
    work = nullptr;
    post([done = std::move(done), outcome = std::move(outcome)] { done(outcome); });
  });
}

Loop::TimerId EventLoop::start_timer(Instant when, Task task) {
  return timers_.emplace(TimerId{when, next_timer_++}, std::move(task)).first->first;
}

void EventLoop::cancel_timer(const TimerId& id) { timers_.erase(id); }

void EventLoop::watch(int fd, Task ready, bool writable) {
  epoll_event event{.events = EPOLLIN | (writable ? EPOLLOUT : 0U), .data = {.fd = fd}};
  if (epoll_ctl(epoll_.get(), watched_.contains(fd) ? EPOLL_CTL_MOD : EPOLL_CTL_ADD, fd, &event) != 0) {
    fail_system("watch", "a socket");
  }
  watched_[fd] = std::make_shared<Task>(std::move(ready));
}

void EventLoop::unwatch(int fd) {
  if (watched_.erase(fd) != 0) epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, fd, nullptr);
}

void EventLoop::run() {
  while (!stopped_) {
    poll_descriptors();
    run_posted();
    run_timers();
    check_waiters();
  }
  std::vector<Task> dropped;  // They are destroyed last, when no offloaded work runs any more.
  {
    const Lock lock(mutex_);
    dropped.swap(posted_);
    waiters_.splice(waiters_.end(), new_waiters_);
  }
  for (Waiter& waiter : waiters_) waiter.result.set_exception(std::make_exception_ptr(stopping()));
  waiters_.clear();
  urgent_pool_.stop();
  background_pool_.stop();
}

void EventLoop::stop() {
  const Lock lock(mutex_);
  stopped_ = true;
  wake();
}

bool EventLoop::wait_until(std::function<bool()> condition, Instant deadline) {
  std::future<bool> result;
  {
    const Lock lock(mutex_);
    if (stopped_) throw stopping();
    new_waiters_.push_back({std::move(condition), deadline, {}});
    result = new_waiters_.back().result.get_future();
    wake();
  }
  return result.get();
}

void EventLoop::poll_descriptors() {
  Instant next = timers_.empty() ? kNever : timers_.begin()->first.first;
  for (const Waiter& waiter : waiters_) next = std::min(next, waiter.deadline);
  const auto timeout = std::chrono::ceil<std::chrono::milliseconds>(std::clamp<Duration>(next - now(), 0s, 1min));

  std::array<epoll_event, 64> events{};
  const int count = epoll_wait(epoll_.get(), events.data(), events.size(), static_cast<int>(timeout.count()));
  for (int i = 0; i < count; ++i) {
    const auto found = watched_.find(events.at(static_cast<size_t>(i)).data.fd);
    if (found == watched_.end()) continue;
    const std::shared_ptr<Task> ready = found->second;  // it may unwatch itself
    run_logged(*ready);
  }
}

void EventLoop::run_timers() {
  const TimerId limit{now(), next_timer_};
  while (!timers_.empty() && timers_.begin()->first < limit) run_logged(timers_.extract(timers_.begin()).mapped());
}

void EventLoop::run_posted() {
  std::vector<Task> tasks;
  {
    const Lock lock(mutex_);
    tasks.swap(posted_);
    waiters_.splice(waiters_.end(), new_waiters_);
  }
  for (const Task& task : tasks) run_logged(task);
}

void EventLoop::check_waiters() {
  // What one condition did may be what an earlier one waits for.
  const auto finished = [&](Waiter& waiter) {
    bool met = false;
    if (const Outcome error = attempt([&] { met = waiter.condition(); })) {
      waiter.result.set_exception(std::make_exception_ptr(*error));
    } else if (met || now() >= waiter.deadline) {
      waiter.result.set_value(met);
    } else {
      return false;
    }
    return true;
  };
  while (waiters_.remove_if(finished) != 0) {
  }
}

}  // namespace vmroam
