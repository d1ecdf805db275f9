// Time, randomness and the network of a whole fleet, from one seed.
#pragma once

#include <list>
#include <map>
#include <set>

#include "common/link/transport.hpp"
#include "common/os/shared_loop.hpp"
#include "tests/simulation/thread.hpp"
#include "tests/support/random.hpp"

namespace vmroam::testing {

class World {
 public:
  explicit World(uint64_t seed) : random(seed) {}

  Instant now() const { return now_; }
  Loop::TimerId schedule(Instant when, Task task);
  void cancel(const Loop::TimerId& id) { events_.erase(id); }
  // Runs events until `done` holds after one of them, or for `span`. Returns whether it held.
  bool run(Duration span, const std::function<bool()>& done);
  uint64_t events_run() const { return events_run_; }

  Random random;

 private:
  Instant now_ = Instant(1h);
  std::map<Loop::TimerId, Task> events_;
  uint64_t next_id_ = 0;
  uint64_t events_run_ = 0;
};

// One incarnation of one daemon. When it is destroyed, all that it had scheduled is forgotten.
class SimulatedLoop final : public SharedLoop {
 public:
  SimulatedLoop(World& world, std::function<void(const Error&)> on_error)
      : world_(world), on_error_(std::move(on_error)) {}
  ~SimulatedLoop() override;

  Instant now() const override { return world_.now(); }
  WallTime wall_time() const override;
  uint64_t random() override { return world_.random.next(); }
  void post(Task task) override { start_timer(now(), std::move(task)); }
  void offload(Urgency urgency, Task work, std::function<void(const Outcome&)> done) override;
  TimerId start_timer(Instant when, Task task) override;
  void cancel_timer(const TimerId& id) override;
  bool wait_until(std::function<bool()> condition, Instant deadline) override;

  // Starts a thread of the daemon, on which `body` may wait for the loop. It must not throw.
  void spawn(Task body);
  // Returns the loop that has spawned the calling thread.
  static SimulatedLoop& of_this_thread();
  size_t thread_count() const { return threads_.size(); }
  // Ends all threads, by making each of their waits throw.
  void stop_threads();
  bool is_stopping() const { return is_stopping_; }

  // Nothing of it runs until then.
  void sleep_until(Instant when) { asleep_until_ = std::max(asleep_until_, when); }
  bool has_work_due() const { return !timers_.empty() && timers_.begin()->first.first <= now(); }
  bool is_asleep() const { return now() < asleep_until_; }

  Duration clock_error{};
  Duration slowness{};  // Offloaded work takes so much longer, as on a busy hard disk.

 private:
  struct Timer {
    Task task;
    TimerId event;  // a later one, after a sleep
  };

  // A thread in wait_until(), on whose stack this is.
  struct Waiter {
    SimulatedThread* thread;
    std::function<bool()> condition;
    Instant deadline;
    bool holds = false;
    Outcome error;
  };

  void ring(const TimerId& id);
  // Runs `task` after the time that a thread takes to wake.
  void after_wake_up(Task task);
  void resume(SimulatedThread* thread);
  void look_at_waiters();

  World& world_;
  std::function<void(const Error&)> on_error_;
  std::map<TimerId, Timer> timers_;
  uint64_t next_timer_ = 0;
  Instant asleep_until_;
  std::list<SimulatedThread> threads_;
  SimulatedThread* running_ = nullptr;
  std::list<Waiter*> waiters_;
  bool is_stopping_ = false;
};

class SimulatedTransport;

// Messages take a while, and may be lost, repeated or overtaken.
struct Network {
  struct Faults {
    uint64_t lost_percent = 0;
    uint64_t repeated_percent = 0;
    uint64_t late_percent = 0;
  };

  explicit Network(World& world_in) : world(world_in) {}

  World& world;
  Faults faults;
  std::map<std::string, SimulatedTransport*> listeners;   // by address
  std::map<std::string, int> sites;                       // between two lies a WAN
  std::set<std::pair<std::string, std::string>> blocked;  // from, to
  // Sees each message as it is sent, and may change it. It is lost unless this returns true.
  std::function<bool(const std::string& from, Bytes& header)> tap;
};

class SimulatedTransport final : public Transport {
 public:
  SimulatedTransport(Network& network, Loop& loop, std::string address, const PublicKey& key);
  ~SimulatedTransport() override;

  void admit(std::set<PublicKey> keys) override { admitted_ = std::move(keys); }
  RouteId dial(const PublicKey& key, const std::string& address) override;
  void close(RouteId route) override { ends_.erase(route); }
  bool send(RouteId route, ByteView header, ByteView payload) override;

 private:
  // Both ends of a connection know it by the same number, which is new for each dial.
  struct End {
    std::string address;
    bool dialled = false;
    Instant last_arrival;
  };

  void arrive(const std::string& from, const PublicKey& key, RouteId route, bool from_dialer, const Bytes& header,
              const Bytes& payload);

  Network& network_;
  Loop& loop_;
  const std::string address_;
  const PublicKey key_;
  std::set<PublicKey> admitted_;
  std::map<RouteId, End> ends_;
};

}  // namespace vmroam::testing
