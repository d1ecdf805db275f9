#include "tests/simulation/guest_scenario.hpp"

namespace vmroam::testing {
namespace {

constexpr int kGuestActions = 30;
constexpr Duration kLongestNap = 20s;

}  // namespace

GuestScenario::GuestScenario(uint64_t seed) : fleet_(seed), random_(fleet_.world.random) {
  fleet_.found(random_.percent(50) ? 2 : 3);
  for (Machine& machine : fleet_.machines) {
    fleet_.network.sites[machine.address()] = random_.percent(20) ? 1 : 0;
    hosts_.emplace_back(machine, truth_, random_);
  }
}

// The agents' threads use the hosts to their end.
GuestScenario::~GuestScenario() {
  for (Machine& machine : fleet_.machines) machine.crash(false);
}

Tally GuestScenario::run() {
  fleet_.create(truth_.writes.begin_write({0, kDeskSectors * 3 / 4}, false));
  step_guests();
  advance(1s);
  if (random_.percent(40)) fleet_.network.faults = {random_.below(3), random_.below(2), random_.below(2)};
  for (ModelHost& host : hosts_) host.hypervisor.trouble_percent = random_.percent(50) ? 0 : random_.below(10);
  for (int count = 0; count < kGuestActions; ++count) {
    act();
    advance(Duration(random_.below(random_.percent(20) ? 3'000'000 : 300'000)));
  }
  stop_faults();
  check_calm();
  check_evening();
  check_takeover();
  tally_["events"] = fleet_.world.events_run();
  return tally_;
}

void GuestScenario::act() {
  ModelHost& host = any_host();
  const std::vector<Action> actions = {
      {"resume", 20, [&] { resume(host); }},
      {"suspend", 8, [&] { suspend(); }},
      {"pause", 2, [&] { pause(); }},
      {"write without the guest", 5, [&] { write_without_guest(host); }},
      {"read the newest", 5, [&] { read_newest(host); }},
      {"strike", 3, [&] { strike(host); }},
      {"strike in a phase", 20, [&] { strike_in_a_phase(); }},
      {"start all", 20, [&] { start_all(); }},
      {"heal all links", 12, [&] { fleet_.network.blocked.clear(); }},
  };
  const Action& action = choose(actions, random_);
  if (log::enabled(log::Level::debug)) log::debug("{}: {}{}", host.machine.address(), action.name, fleet_.describe());
  action.work();
}

bool GuestScenario::advance(Duration span, const std::function<bool()>& done) {
  return fleet_.world.run(span, [&] {
    if (!truth_.broken_promises.empty()) fail("{}{}", truth_.broken_promises.front(), fleet_.describe());
    for (ModelHost& host : hosts_) {
      Machine& machine = host.machine;
      if (!machine.surprises.empty()) fail("on {}: {}", machine.address(), machine.surprises.front());
      if (machine.is_up() && machine.disk.is_dead()) crash(host, random_.percent(30));
    }
    return done();
  });
}

void GuestScenario::step_guests() {
  for (ModelHost& host : hosts_) {
    const bool is_asleep = host.machine.is_up() && host.machine.loop().is_asleep();
    if (host.hypervisor.guest && !is_asleep) host.hypervisor.guest->step();
  }
  fleet_.world.schedule(fleet_.world.now() + Duration(random_.below(600'000)), [this] { step_guests(); });
}

ModelHost& GuestScenario::any_host() {
  return *std::next(hosts_.begin(), static_cast<ptrdiff_t>(random_.below(hosts_.size())));
}

ModelHost* GuestScenario::host_of_guest() {
  const auto found = std::ranges::find_if(hosts_, [](const ModelHost& host) { return !!host.hypervisor.guest; });
  return found == hosts_.end() ? nullptr : &*found;
}

std::optional<Phase> GuestScenario::phase_on(const ModelHost& host) {
  const Run* run = host.machine.is_up() ? host.machine->runs.find(kDesk) : nullptr;
  return run == nullptr ? std::nullopt : std::optional(run->transition.phase);
}

void GuestScenario::strike(ModelHost& host) {
  Machine& machine = host.machine;
  if (!machine.is_up()) return;
  const std::vector<Action> faults = {
      {"crash", 6, [&] { crash(host, false); }},
      {"cut the power", 3, [&] { crash(host, true); }},
      {"crash in the middle of a write", 6, [&] { machine.disk.die_after(random_.below(12)); }},
      {"kill QEMU", 3, [&] { kill_qemu(host); }},
      {"cut all links", 3, [&] { fleet_.isolate(machine); }},
      {"cut a link one way", 4,
       [&] {
         fleet_.network.blocked.insert({machine.address(), any_host().machine.address()});
       }},
      {"fill the disk", 2, [&] { machine.disk.capacity_bytes = machine.disk.used_bytes() + random_.below(8 * kKiB); }},
      {"sleep", 2,
       [&] { machine.loop().sleep_until(fleet_.world.now() + Duration(random_.below(kLongestNap.count()))); }},
  };
  const Action& fault = choose(faults, random_);
  log::debug("{}: {}", machine.address(), fault.name);
  fault.work();
}

// A phase lasts for milliseconds, which a fault at a random time would seldom hit.
void GuestScenario::strike_in_a_phase() {
  const auto phase = static_cast<Phase>(random_.percent(40) ? 5 : random_.between(1, 6));
  if (random_.percent(70)) {
    start_all();
    advance(2s);
  }
  ModelHost* target = &any_host();
  while (target == host_of_guest()) target = &any_host();
  phase == Phase::saving ? suspend() : resume(*target);
  const auto is_in_phase = [&](const ModelHost& host) { return phase_on(host) == phase; };
  if (!advance(1s, [&] { return std::ranges::any_of(hosts_, is_in_phase); })) return;
  do {
    advance(Duration(random_.below(random_.percent(50) ? 8000 : 60'000)));
    strike(any_host());
  } while (random_.percent(25));
  ++tally_["faults in a phase"];
}

void GuestScenario::crash(ModelHost& host, bool power_cut) {
  // A target that has not durably taken the guest up must hand the disk back, and the source must go on.
  const bool must_hand_back = phase_on(host) == Phase::asking && !host.machine.disk.is_dead();
  host.machine.crash(power_cut);
  if (!power_cut) return;
  must_hand_back ? host.hypervisor.guest.reset() : kill_qemu(host);
  truth_.last_stamp = 0;
  ++tally_["power cuts under a guest"];
}

void GuestScenario::kill_qemu(ModelHost& host) {
  std::optional<ModelGuest>& guest = host.hypervisor.guest;
  if (guest && guest->state != ModelGuest::State::loading) truth_.may_be_lost = true;
  guest.reset();
  if (host.machine.is_up()) host.machine.loop().post([] {});  // so that its watcher looks
}

void GuestScenario::start_all() {
  for (ModelHost& host : hosts_) {
    host.machine.disk.capacity_bytes.reset();
    if (host.machine.is_up()) continue;
    fleet_.start(host.machine);
    host.serve();
  }
}

void GuestScenario::stop_faults() {
  fleet_.network.faults = {};
  fleet_.network.blocked.clear();
  for (ModelHost& host : hosts_) {
    host.hypervisor.trouble_percent = 0;
    if (host.machine.disk.is_dead()) crash(host, false);
    host.machine.disk.restart();
  }
  start_all();
  // The simulated network closes a connection without a word, and the other end takes up to a minute to find out.
  advance(kLongestNap + 1min);
}

}  // namespace vmroam::testing
