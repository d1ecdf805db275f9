#include "agent/laptop/laptop.hpp"

#include <poll.h>
#include <sys/eventfd.h>

#include "agent/guests/memory_stream.hpp"
#include "agent/laptop/system_bus.hpp"
#include "common/log.hpp"

namespace vmroam {
namespace {

// logind does not announce a change of the power supply.
constexpr Duration kPowerLookGap = 30s;
constexpr Duration kBusRetry = 1min;
// Whatever logind allows, somebody has shut a lid or is waiting to leave.
constexpr Duration kLongestBeforeSleep = 10s;
constexpr Duration kLongestBeforeShutdown = 1min;
constexpr Duration kTimeToPark = 1500ms;
// For libvirt to begin its first save, or its next.
constexpr Duration kLibvirtsHeadStart = 3s;

}  // namespace

Laptop::Laptop(Host& host, Guests& guests)
    : host_(host), guests_(guests), final_sync_(host.core.final_sync), stop_(::eventfd(0, EFD_CLOEXEC)) {
  thread_ = std::thread([this] {
    do {
      attempt([&] { wake_if_overdue(); });
      if (const Outcome error = attempt([&] { follow_bus(); })) log::debug("{}", error->what());
      host_.loop.post([&core = host_.core] { core.links.set(MachineState()); });
    } while (!rest(kBusRetry));
  });
}

Laptop::~Laptop() {
  ::eventfd_write(stop_.get(), 1);
  thread_.join();
}

bool Laptop::rest(Duration span) const {
  pollfd request{.fd = stop_.get(), .events = POLLIN, .revents = 0};
  return ::poll(&request, 1, static_cast<int>(span / 1ms)) > 0;
}

void Laptop::follow_bus() {
  SystemBus bus;
  std::vector<Descriptor> delay;
  Duration gap = 1s;
  while (!rest(0s)) {
    wake_if_overdue();
    if (!going_since_ && delay.empty()) delay = bus.delay();
    host_.loop.post([&core = host_.core, now = bus.machine_state()] { core.links.set(now); });
    // logind asks polkit, which may take longer to start than we wait for an answer.
    gap = delay.empty() ? std::min(2 * gap, kPowerLookGap) : kPowerLookGap;
    for (const SystemBus::Event event : bus.wait(stop_.get(), gap)) {
      if (event == SystemBus::Event::awake) {
        wake();
        continue;
      }
      const bool for_good = event == SystemBus::Event::shutdown;
      go_down(for_good, std::min(bus.longest_delay(), for_good ? kLongestBeforeShutdown : kLongestBeforeSleep));
      delay.clear();
    }
  }
}

void Laptop::go_down(bool for_good, Duration timeout) {
  log::info("this machine is about to {}", for_good ? "shut down" : "sleep");
  going_since_ = host_.loop.now();
  const Instant deadline = *going_since_ + timeout;
  host_.loop.call([&] { host_.core.handover.prepare_to_leave(); });
  send_changes();
  if (for_good) end_guests(deadline - kTimeToPark);
  host_.loop.wait_until([&] { return final_sync_.is_done(); }, deadline - kTimeToPark);
  host_.loop.call([&] { final_sync_.end(); });
  park(deadline);
}

void Laptop::send_changes() {
  host_.loop.call([&] { final_sync_.send(); });
}

// A session's libvirt hears of the shutdown too, and saves its guests. If our own save got in its way, libvirt 11.3
// would shut the guest down instead. So it goes first, and its saves become suspends. libvirt 9.0 then quits, and is
// started again by our next call.
void Laptop::let_libvirt_save(Instant deadline) {
  if (host_.access.is_another_user()) return;
  const auto has_guests = [&] { return !host_.core.runs.vms(RunKind::guest).empty(); };
  const Duration head_start = std::min<Duration>(kLibvirtsHeadStart, (deadline - host_.loop.now()) / 4);
  Instant last_sign = host_.loop.now();
  while (host_.loop.now() < std::min(deadline, last_sign + head_start) && host_.loop.call(has_guests) && !rest(50ms)) {
    attempt([&] {
      if (host_.hypervisor.is_busy()) last_sign = host_.loop.now();
    });
  }
}

// Returns false if another try may do better.
bool Laptop::end_guest(VmId vm, bool is_last_try) {
  LogReporter reporter;
  const Outcome error = attempt([&] { guests_.suspend(vm, reporter); });
  if (error && error->system_error() != kCannotBeSaved && host_.run_of(vm) && !is_last_try) return false;
  if (error) log::warning("{} could not be suspended for the shutdown: {}", host_.name_of(vm), error->what());
  if (error && error->system_error() == kCannotBeSaved) {
    log::info("asking {} to shut down", host_.name_of(vm));
    if (const Outcome failure = attempt([&] { guests_.stop(vm, false); })) log::warning("{}", failure->what());
  }
  send_changes();
  return true;
}

void Laptop::end_guests(Instant deadline) {
  const auto running = [&] { return host_.core.runs.vms(RunKind::guest); };
  let_libvirt_save(deadline);
  send_changes();
  std::vector<VmId> left = host_.loop.call(running);
  do {
    const bool is_last_try = host_.loop.now() >= deadline;
    std::erase_if(left, [&](VmId vm) { return end_guest(vm, is_last_try); });
  } while (!left.empty() && !rest(500ms));
  // Those that are shutting down get half of what is left, and the other half is for sending what they have written.
  const Instant now = host_.loop.now();
  host_.loop.wait_until([&] { return running().empty(); }, now + (deadline - now) / 2);
  send_changes();
}

void Laptop::park(Instant deadline) {
  Core& core = host_.core;
  host_.loop.await<bool>(deadline, [&](const auto& done) { core.handover.park_all([done] { done(true); }); });
  host_.loop.call([&] { core.gossip.hurry(); });
  host_.loop.wait_until([&] { return core.gossip.settled(); }, deadline);
}

// The word that we are awake is lost if logind or the bus restarts.
void Laptop::wake_if_overdue() {
  if (going_since_ && host_.loop.now() - *going_since_ > 3 * kLongestBeforeShutdown) wake();
}

// The first peer that answers says whether a VM has been taken over meanwhile.
void Laptop::wake() {
  going_since_.reset();
  host_.loop.call([&] {
    host_.core.handover.stay();
    host_.core.last_heard.note_sleep();
    host_.core.mesh.routes().probe();
  });
  guests_.poke();
}

}  // namespace vmroam
