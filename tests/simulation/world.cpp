#include "tests/simulation/world.hpp"

namespace vmroam::testing {
namespace {

SimulatedLoop*& loop_of_this_thread() {
  thread_local SimulatedLoop* loop = nullptr;
  return loop;
}

}  // namespace

Loop::TimerId World::schedule(Instant when, Task task) {
  return events_.emplace(Loop::TimerId{when, next_id_++}, std::move(task)).first->first;
}

bool World::run(Duration span, const std::function<bool()>& done) {
  const Instant end = now_ + span;
  while (!done()) {
    if (events_.empty() || events_.begin()->first.first > end) {
      now_ = end;
      return false;
    }
    auto event = events_.extract(events_.begin());
    // Each event takes a moment, so that one which always schedules another cannot stop the clock.
    now_ = std::max(now_ + 1us, event.key().first);
    ++events_run_;
    event.mapped()();
  }
  return true;
}

SimulatedLoop::~SimulatedLoop() {
  for (const auto& [id, timer] : timers_) world_.cancel(timer.event);
}

WallTime SimulatedLoop::wall_time() const {
  constexpr std::chrono::seconds kSometimeIn2027(1'800'000'000);
  return WallTime(
      std::chrono::floor<std::chrono::milliseconds>(kSometimeIn2027 + now().time_since_epoch() + clock_error));
}

void SimulatedLoop::offload(Urgency /*urgency*/, Task work, std::function<void(const Outcome&)> done) {
  const auto delay = [this] { return Duration(world_.random.below(world_.random.percent(3) ? 200'000 : 2000)); };
  start_timer(now() + delay(), [this, delay, work = std::move(work), done = std::move(done)] {
    start_timer(now() + delay() + slowness, [done, outcome = attempt(work)] { done(outcome); });
  });
}

Loop::TimerId SimulatedLoop::start_timer(Instant when, Task task) {
  const TimerId id{when, next_timer_++};
  timers_[id] = {std::move(task), world_.schedule(when, [this, id] { ring(id); })};
  return id;
}

void SimulatedLoop::ring(const TimerId& id) {
  if (is_asleep()) {
    timers_.at(id).event = world_.schedule(asleep_until_, [this, id] { ring(id); });
    return;
  }
  if (const Outcome error = attempt(timers_.extract(id).mapped().task)) on_error_(*error);
  look_at_waiters();
}

void SimulatedLoop::cancel_timer(const TimerId& id) {
  if (const auto node = timers_.extract(id)) world_.cancel(node.mapped().event);
}

void SimulatedLoop::after_wake_up(Task task) {
  start_timer(now() + Duration(world_.random.below(world_.random.percent(1) ? 30'000 : 200)), std::move(task));
}

void SimulatedLoop::spawn(Task body) {
  SimulatedThread* thread = &threads_.emplace_back([this, body = std::move(body)] {
    loop_of_this_thread() = this;
    body();
  });
  after_wake_up([this, thread] { resume(thread); });
}

SimulatedLoop& SimulatedLoop::of_this_thread() { return *loop_of_this_thread(); }

void SimulatedLoop::resume(SimulatedThread* thread) {
  running_ = thread;
  thread->resume();
  running_ = nullptr;
  threads_.remove_if(std::mem_fn(&SimulatedThread::has_ended));
}

bool SimulatedLoop::wait_until(std::function<bool()> condition, Instant deadline) {
  invariant(running_ != nullptr, "only a thread waits for the loop");
  Waiter waiter{running_, std::move(condition), deadline, false, {}};
  if (!is_stopping_) {
    const TimerId alarm = deadline == kNever ? TimerId() : start_timer(deadline, [] {});
    after_wake_up([&] { waiters_.push_back(&waiter); });
    waiter.thread->yield();
    if (deadline != kNever) cancel_timer(alarm);
  }
  if (is_stopping_) fail("the agent has been killed");
  if (waiter.error) throw Error(*waiter.error);
  return waiter.holds;
}

void SimulatedLoop::look_at_waiters() {
  waiters_.remove_if([&](Waiter* waiter) {
    waiter->error = attempt([&] { waiter->holds = waiter->condition(); });
    if (!waiter->error && !waiter->holds && now() < waiter->deadline) return false;
    after_wake_up([this, thread = waiter->thread] { resume(thread); });
    return true;
  });
}

void SimulatedLoop::stop_threads() {
  is_stopping_ = true;
  while (!threads_.empty()) resume(&threads_.front());
}

SimulatedTransport::SimulatedTransport(Network& network, Loop& loop, std::string address, const PublicKey& key)
    : network_(network), loop_(loop), address_(std::move(address)), key_(key) {
  network.listeners[address_] = this;
}

SimulatedTransport::~SimulatedTransport() { network_.listeners.erase(address_); }

RouteId SimulatedTransport::dial(const PublicKey& /*key*/, const std::string& address) {
  const RouteId route{loop_.random() | 1};
  ends_[route] = {address, true, {}};
  loop_.post([this, route] { connected(route); });
  return route;
}

bool SimulatedTransport::send(RouteId route, ByteView header, ByteView payload) {
  const auto found = ends_.find(route);
  if (found == ends_.end()) return false;
  End& end = found->second;
  Random& random = network_.world.random;
  // A killed process resets its connections; a machine that lost power says nothing.
  if (!network_.listeners.contains(end.address)) return random.percent(50);
  if (network_.blocked.contains({address_, end.address}) || random.percent(network_.faults.lost_percent)) return true;

  Bytes first(header.begin(), header.end());
  if (network_.tap && !network_.tap(address_, first)) return true;
  const bool far = network_.sites[address_] != network_.sites[end.address];
  end.last_arrival = std::max(end.last_arrival, loop_.now() + (far ? 20ms : 0ms) + Duration(random.between(50, 500)));
  for (int copies = random.percent(network_.faults.repeated_percent) ? 2 : 1; copies > 0; --copies) {
    const Duration lateness(random.percent(network_.faults.late_percent) ? random.below(3'000'000) : 0);
    network_.world.schedule(end.last_arrival + lateness,
                            [&network = network_, from = address_, key = key_, to = end.address, route,
                             dialled = end.dialled, first, second = Bytes(payload.begin(), payload.end())] {
                              if (network.listeners.contains(to))
                                network.listeners[to]->arrive(from, key, route, dialled, first, second);
                            });
  }
  return true;
}

void SimulatedTransport::arrive(const std::string& from, const PublicKey& key, RouteId route, bool from_dialer,
                                const Bytes& header, const Bytes& payload) {
  if (from_dialer && admitted_.contains(key)) ends_.try_emplace(route, End{from, false, {}});
  if (!ends_.contains(route)) return;
  loop_.post([this, key, route, header, payload] {
    if (ends_.contains(route)) received(route, key, header, payload);
  });
}

}  // namespace vmroam::testing
