#include "agent/laptop/laptop.hpp"

#include <poll.h>
#include <sys/eventfd.h>

#include "agent/guests/memory_stream.hpp"
#include "agent/laptop/system_bus.hpp"
#include "common/log.hpp"
#include "common/os/event_loop.hpp"

namespace vmroam {
namespace {

// logind does not announce a change of the power supply.
constexpr Duration kPowerLookGap = 30s;
constexpr Duration kBusRetry = 1min;
// Whatever logind allows, somebody has shut a lid or is waiting to leave.
constexpr Duration kLongestBeforeSleep = 10s;
constexpr Duration kLongestBeforeShutdown = 1min;
constexpr Duration kTimeToPark = 1500ms;
// For the network to come back after a sleep.
constexpr Duration kLongestAfterSleep = 2min;
constexpr Duration kWakeRetry = 2s;
// For libvirt to begin its first save, or its next.
constexpr Duration kLibvirtsHeadStart = 3s;

}  // namespace

Laptop::Laptop(const CoreApi& api, Guests& guests, Hypervisor& hypervisor, const QemuAccess& access)
    : machine_(api),
      runs_(api),
      vms_(api),
      blocks_(api),
      guests_(guests),
      hypervisor_(hypervisor),
      access_(access),
      stop_(::eventfd(0, EFD_CLOEXEC)) {
  thread_ = std::thread([this] {
    do {
      attempt([&] { wake_if_overdue(); });
      if (const Outcome error = attempt([&] { follow_bus(); })) log::debug("{}", error->what());
      machine_.set_state({});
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
    machine_.set_state(bus.machine_state());
    // logind asks polkit, which may take longer to start than we wait for an answer.
    gap = delay.empty() ? std::min(2 * gap, kPowerLookGap) : kPowerLookGap;
    if (!going_since_) wake_guests();
    for (const SystemBus::Event event : bus.wait(stop_.get(), suspended_.empty() ? gap : kWakeRetry)) {
      if (event == SystemBus::Event::awake) {
        wake();
        continue;
      }
      const bool for_good = event == SystemBus::Event::shutdown;
      const bool ends_guests = for_good || machine_.config().suspend_on_sleep;
      go_down(for_good, std::min(bus.longest_delay(), ends_guests ? kLongestBeforeShutdown : kLongestBeforeSleep));
      delay.clear();
    }
  }
}

void Laptop::go_down(bool for_good, Duration timeout) {
  log::info("this machine is about to {}", for_good ? "shut down" : "sleep");
  going_since_ = real_now();
  const Instant deadline = *going_since_ + timeout;
  machine_.prepare_to_leave();
  machine_.begin_final_sync();
  if (for_good) end_guests(deadline - kTimeToPark);
  if (!for_good && machine_.config().suspend_on_sleep) suspend_guests(deadline - kTimeToPark);
  machine_.end_final_sync(deadline - kTimeToPark);
  machine_.park_all(deadline);
  machine_.spread_records(deadline);
}

// A session's libvirt hears of the shutdown too, and saves its guests. If our own save got in its way, libvirt 11.3
// would shut the guest down instead. So it goes first, and its saves become suspends. libvirt 9.0 then quits, and is
// started again by our next call.
void Laptop::let_libvirt_save(Instant deadline) {
  if (access_.is_another_user()) return;
  const Duration head_start = std::min<Duration>(kLibvirtsHeadStart, (deadline - real_now()) / 4);
  Instant last_sign = real_now();
  while (real_now() < std::min(deadline, last_sign + head_start) && !runs_.guests().empty() && !rest(50ms)) {
    attempt([&] {
      if (hypervisor_.is_busy()) last_sign = real_now();
    });
  }
}

// Returns false if another try may do better.
bool Laptop::end_guest(VmId vm, bool is_last_try) {
  LogReporter reporter;
  const Outcome error = attempt([&] { guests_.suspend(vm, reporter); });
  if (error && error->system_error() != kCannotBeSaved && runs_.run_of(vm) && !is_last_try) return false;
  if (error) log::warning("{} could not be suspended for the shutdown: {}", vms_.name_of(vm), error->what());
  if (error && error->system_error() == kCannotBeSaved) {
    log::info("asking {} to shut down", vms_.name_of(vm));
    if (const Outcome failure = attempt([&] { guests_.stop(vm, false); })) log::warning("{}", failure->what());
  }
  machine_.begin_final_sync();
  return true;
}

void Laptop::end_guests(Instant deadline) {
  let_libvirt_save(deadline);
  machine_.begin_final_sync();
  std::vector<VmId> left = runs_.guests();
  do {
    const bool is_last_try = real_now() >= deadline;
    std::erase_if(left, [&](VmId vm) { return end_guest(vm, is_last_try); });
  } while (!left.empty() && !rest(500ms));
  // Those that are shutting down get half of what is left, and the other half is for sending what they have written.
  const Instant now = real_now();
  runs_.await_no_guests(now + (deadline - now) / 2);
  machine_.begin_final_sync();
}

// A guest that cannot be saved sleeps with its machine.
void Laptop::suspend_guests(Instant deadline) {
  LogReporter reporter;
  for (const VmId vm : runs_.guests()) {
    if (real_now() >= deadline) return;
    const Outcome error = attempt([&] {
      guests_.suspend(vm, reporter);
      suspended_[vm] = blocks_.checkpoint(vm).id;
    });
    if (error) log::warning("{} could not be suspended for the sleep: {}", vms_.name_of(vm), error->what());
    machine_.begin_final_sync();
  }
}

// A VM that has run elsewhere meanwhile stays there.
void Laptop::wake_guests() {
  LogReporter reporter;
  std::erase_if(suspended_, [&](const auto& entry) {
    const VmId vm = entry.first;
    const Outcome error = attempt([&] {
      if (blocks_.await_newest_map(vm, reporter).id == entry.second && runs_.host_of_guest(vm) == MachineId::none)
        guests_.start(vm, Guests::GiveUp::nothing, reporter);
    });
    if (error && error->failure() == Failure::unreachable && real_now() - woke_at_ < kLongestAfterSleep) return false;
    if (error) log::warning("{} stays suspended after the sleep: {}", vms_.name_of(vm), error->what());
    return true;
  });
}

// The word that we are awake is lost if logind or the bus restarts.
void Laptop::wake_if_overdue() {
  if (going_since_ && real_now() - *going_since_ > 3 * kLongestBeforeShutdown) wake();
}

// The first peer that answers says whether a VM has been taken over meanwhile.
void Laptop::wake() {
  going_since_.reset();
  woke_at_ = real_now();
  machine_.wake();
  guests_.look_again();
}

}  // namespace vmroam
