#include "agent/laptop/laptop.hpp"

#include <poll.h>
#include <sys/eventfd.h>

#include "agent/laptop/system_bus.hpp"
#include "common/log.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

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

// The full replicas in reach that could fetch it now, or none if one has all of it.
std::vector<MachineId> peers_to_hurry(Core& core, VmId vm, const Mark& goal) {
  std::vector<MachineId> peers;
  for (const Neighbour& peer : core.replication.services().links.neighbours(vm)) {
    if (core.catalog.is_cache(peer.id)) continue;
    if (peer.report != nullptr && !goal.newer_than(peer.report->complete)) return {};
    if (peer.link != LinkKind::metered) peers.push_back(peer.id);
  }
  return peers;
}

}  // namespace

Laptop::Laptop(Host& host, Guests& guests) : host_(host), guests_(guests), stop_(::eventfd(0, EFD_CLOEXEC)) {
  thread_ = std::thread([this] {
    do {
      attempt([&] { wake_if_overdue(); });
      if (const Outcome error = attempt([&] { follow_bus(); })) log::debug("{}", error->what());
      host_.loop.post([&core = host_.core] { core.replication.services().links.set(Circumstances()); });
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
    host_.loop.post([&core = host_.core, now = bus.circumstances()] { core.replication.services().links.set(now); });
    // logind asks polkit, which may take longer to start than we wait for an answer.
    gap = delay.empty() ? std::min(2 * gap, kPowerLookGap) : kPowerLookGap;
    for (const SystemBus::Event event : bus.wait(stop_.get(), gap)) {
      if (event == SystemBus::Event::awake) {
        wake();
        continue;
      }
      going_since_ = host_.loop.now();
      const bool for_good = event == SystemBus::Event::shutdown;
      const Instant deadline =
          host_.loop.now() + std::min(bus.longest_delay(), for_good ? kLongestBeforeShutdown : kLongestBeforeSleep);
      if (for_good) suspend_guests(deadline - kTimeToPark);
      if (const Outcome error = attempt([&] { send_last_changes(deadline - kTimeToPark); }))
        log::warning("{}", error->what());
      park(deadline);
      delay.clear();
    }
  }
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

void Laptop::suspend_guests(Instant deadline) {
  let_libvirt_save(deadline);
  for (const VmId vm : host_.loop.call([&] { return host_.core.runs.vms(RunKind::guest); })) {
    LogAudience audience;
    Outcome error;
    do {
      error = attempt([&] { guests_.suspend(vm, audience); });
    } while (error && host_.run_of(vm) && host_.loop.now() < deadline && !rest(500ms));
    if (error) log::warning("{} could not be suspended for the shutdown: {}", host_.name_of(vm), error->what());
  }
}

void Laptop::send_last_changes(Instant deadline) {
  Core& core = host_.core;
  std::map<VmId, Mark> goals;
  host_.loop.call([&] {
    for (const VmRecord* record : core.catalog.vms()) {
      if (record->term.primary == core.catalog.self()) goals[record->id] = {};
    }
  });
  for (auto& [vm, goal] : goals) goal = host_.checkpoint(vm);
  const auto is_sent = [&](const auto& entry) { return peers_to_hurry(core, entry.first, entry.second).empty(); };
  do {
    host_.loop.call([&] {
      core.gossip.hurry();
      for (const auto& [vm, goal] : goals) {
        wire::Message wish;
        wish.mutable_sync()->set_vm(number(vm));
        encode(goal, wish.mutable_sync()->mutable_goal());
        for (const MachineId peer : peers_to_hurry(core, vm, goal)) core.mesh.send(peer, Lane::urgent, wish);
      }
    });
  } while (!host_.loop.wait_until([&] { return std::ranges::all_of(goals, is_sent); },
                                  std::min(deadline, host_.loop.now() + 1s)) &&
           host_.loop.now() < deadline);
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
    host_.core.mesh.routes().probe();
  });
  guests_.poke();
}

}  // namespace vmroam
