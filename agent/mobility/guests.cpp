#include "agent/mobility/guests.hpp"

#include "common/log.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kWatchGap = 500ms;
constexpr Duration kUnstallGap = 400ms;

}  // namespace

Guests::Guests(EventLoop& loop, Core& core, const Paths& paths)
    : loop_(loop), core_(core), paths_(paths), hypervisor_(core.config.libvirt_uri) {
  // QEMU's leaving is the first sign that a guest has shut itself down.
  core.exports.client_left.connect([this] { poke(); });
  core.mesh.handle(wire::Message::kStop, [this](const Incoming& incoming) {
    requests_.submit([this, asker = static_cast<const Asker&>(incoming), request = incoming.message.stop()] {
      const Outcome error = attempt([&] { stop(VmId{request.vm()}, request.force()); });
      loop_.post([this, asker, error, vm = VmId{request.vm()}] {
        if (error) return core_.mesh.reply_done(asker, error);
        core_.handover.reply_with_records(asker, vm);
      });
    });
  });
  watcher_ = std::thread([this] { watch(); });
}

Guests::~Guests() {
  {
    const std::lock_guard guard(mutex_);
    stopping_ = true;
  }
  wake_.notify_all();
  watcher_.join();
  requests_.stop();
}

std::unique_lock<std::mutex> Guests::lock(VmId vm, bool wait) {
  std::unique_lock guard(mutex_);
  std::mutex& mutex = vm_mutexes_[vm];
  guard.unlock();
  return wait ? std::unique_lock(mutex) : std::unique_lock(mutex, std::try_to_lock);
}

std::optional<Run> Guests::run_of(VmId vm) {
  return loop_.call([&] {
    const Run* run = core_.runs.find(vm);
    return run == nullptr ? std::nullopt : std::optional(*run);
  });
}

std::string Guests::start(VmId vm, const Notify& notice) {
  const auto only_us = lock(vm);
  if (const std::optional<Guest> guest = check(vm)) {
    if (guest->state() != Guest::State::running) guest->resume();
    check(vm);
    return guest->name();
  }
  const HostAbilities host = hypervisor_.abilities();  // before the VM leaves a machine that can run it
  std::string group;
  const Outcome refusal = *loop_.await<Outcome>(kNever, [&](const auto& done) {
    core_.handover.acquire(
        vm, Handover::Blocks::must_be_in_reach,
        [&] {
          core_.runs.vacate(vm);
          group = core_.runs.begin(vm, RunKind::guest).group;
        },
        done);
  });
  if (refusal) throw Error(*refusal);
  poke();
  try {
    return boot(vm, group, host, notice).name();
  } catch (const std::exception&) {
    attempt([&] { check(vm); });
    throw;
  }
}

Guest Guests::boot(VmId vm, const std::string& group, const HostAbilities& host, const Notify& notice) {
  // A QEMU of an earlier run has no disk, and can never get one.
  if (const std::optional<Guest> forgotten = hypervisor_.find(vm)) forgotten->pull_plug();
  const Firmware firmware(loop_, core_, paths_, vm);
  firmware.unpack();

  const std::string definition = core_.store.current(vm)->layout().definition;
  DomainPlace place{{vm, group}, "", false, paths_.nbd_socket(), firmware.nvram_file(), firmware.tpm_socket(), host};
  hypervisor_.find_room(loop_.call([&] { return core_.catalog.name_of(vm); }), uuid_in(definition), place);
  const Domain domain = make_domain(definition, place);
  for (const std::string& text : domain.notices) notice(text);
  if (domain.has_tpm) firmware.start_tpm();
  return hypervisor_.start(domain.xml);
}

void Guests::stop(VmId vm, bool force) {
  // A QEMU that is starting, and waits for a block that is out of reach, gives up only when it loses its disk.
  if (force && !lock(vm, false)) loop_.call([&] { core_.runs.cut_off(vm); });
  const auto only_us = lock(vm);
  if (const std::optional<Guest> guest = check(vm)) {
    if (force) {
      guest->pull_plug();
    } else {
      if (guest->state() == Guest::State::paused) guest->resume();
      guest->press_power_button();
    }
    check(vm);
    return;
  }
  loop_.call([&] { force ? core_.runs.end(vm) : core_.runs.vacate(vm); });
}

void Guests::refresh(VmId vm) {
  const auto only_us = lock(vm);
  attempt([&] { check(vm); });
}

// Brings a guest's run into line with its domain, and returns the guest if there is one. The caller has the VM's lock.
std::optional<Guest> Guests::check(VmId vm) {
  const std::optional<Run> run = run_of(vm);
  if (!run || run->kind != RunKind::guest) return std::nullopt;
  std::optional<Guest> guest = hypervisor_.find(vm);
  Guest::State state = guest && guest->tag().run == run->group ? guest->state() : Guest::State::gone;
  if (state == Guest::State::gone) {
    finish(vm);
    return std::nullopt;
  }
  if (state == Guest::State::stalled) {
    std::unique_lock guard(mutex_);
    Instant& next = next_unstall_[vm];
    if (loop_.now() >= next) {
      next = loop_.now() + kUnstallGap;
      guard.unlock();
      guest->resume();
      state = guest->state();
    }
  }
  loop_.call(
      [&] { core_.runs.set_activity(vm, state == Guest::State::running ? Activity::running : Activity::paused); });
  Firmware(loop_, core_, paths_, vm).pack();
  return guest;
}

void Guests::finish(VmId vm) {
  const Firmware firmware(loop_, core_, paths_, vm);
  firmware.pack();
  core_.store.sync();  // before the files go
  loop_.call([&] { core_.runs.end(vm); });
  firmware.remove();
}

void Guests::poke() {
  const std::lock_guard guard(mutex_);
  poked_ = true;
  wake_.notify_all();
}

void Guests::watch() {
  std::string last_trouble;
  bool any = false;
  for (std::unique_lock guard(mutex_); !stopping_; guard.lock()) {
    wake_.wait_for(guard, any ? kWatchGap : Duration(1h), [&] { return poked_ || stopping_; });
    poked_ = false;
    guard.unlock();
    std::vector<VmId> vms;
    attempt([&] { vms = loop_.call([&] { return core_.runs.vms(RunKind::guest); }); });
    any = !vms.empty();
    for (const VmId vm : vms) {
      const auto only_us = lock(vm, false);
      const Outcome error = only_us ? attempt([&] { check(vm); }) : std::nullopt;
      if (error && std::exchange(last_trouble, error->what()) != last_trouble) log::warning("{}", last_trouble);
    }
  }
}

}  // namespace vmroam
