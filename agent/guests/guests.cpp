#include "agent/guests/guests.hpp"

#include "agent/memory/saved_memory.hpp"
#include "common/log.hpp"
#include "common/os/event_loop.hpp"
#include "common/text.hpp"
#include "common/wire/moving.pb.h"

namespace vmroam {
namespace {

// libvirt may be writing all of a guest's memory to a slow disk.
constexpr Duration kBusyTimeout = 5min;

// An error that ends in a command ends its line.
std::string followed_by(const Error& error, const char* sentence) {
  return fmt::format("{}{}{}", error.what(), std::string_view(error.what()).ends_with('\n') ? "" : " ", sentence);
}

[[noreturn]] void fail_offering_cold(const Error& error, const std::string& name, const char* what_stays) {
  if (error.failure() != Failure::failed) throw error;
  fail("{} To boot it here afresh: vmctl resume {} --cold", followed_by(error, what_stays), name);
}

}  // namespace

Guests::Guests(const CoreApi& api, Store& store, Hypervisor& hypervisor, Host& host, const Firmware& firmware,
               VmLocks& locks, LibvirtDriver& driver, RestoreTrial& restore_trial, ListedDomains& listed_domains)
    : fleet_(api),
      machine_(api),
      vms_(api),
      runs_(api),
      blocks_(api),
      history_(api),
      store_(store),
      hypervisor_(hypervisor),
      host_(host),
      firmware_(firmware),
      locks_(locks),
      driver_(driver),
      transitions_(api, driver),
      restore_trial_(restore_trial),
      listed_domains_(listed_domains),
      watcher_([this] { watch(); }) {}

Guests::~Guests() {
  {
    const Lock guard(mutex_);
    stopping_ = true;
  }
  wake_.notify_all();
  watcher_.join();
}

void Guests::send(VmId vm, const wire::Opening& opening, Channel& channel) {
  const std::unique_lock only_us(locks_.claim(vm), 30s);
  if (!only_us)
    fail(Failure::in_use,
         "{} is starting, stopping or moving at this moment. Try again when 'vmctl status' shows that it has.",
         vms_.name_of(vm));
  LogReporter reporter;
  const std::optional<Guest> guest = check_when_idle(vm, reporter);
  if (!guest) {
    wire::ChannelMessage message;
    message.set_end(true);
    return channel.send(message);
  }
  const Outcome error = attempt([&] { transitions_.send(vm, *driver_.drive(vm, *guest), opening, channel); });
  if (error) log::info("{} did not move: {}", vms_.name_of(vm), error->what());
  attempt([&] { check(vm); });
  if (error) throw Error(*error);
}

Guests::Started Guests::start(VmId vm, GiveUp give_up, Reporter& reporter) {
  const bool cold = give_up != GiveUp::nothing;
  const std::lock_guard only_us(locks_.claim(vm));
  std::optional<Guest> guest = check_when_idle(vm, reporter, kReachTimeout);
  if (guest) {
    if (guest->state() == Guest::State::crashed) fail("{}", crash_report(vm));
    if (guest->state() != Guest::State::running) guest->resume();
    check(vm);
  } else {
    host_.abilities();  // before the VM leaves a machine that can run it
    const Outcome error = attempt([&] {
      if (!cold && move_here(vm, reporter)) return;
      const Outcome refusal = attempt([&] { boot_or_restore(vm, give_up, reporter); });
      const bool stale =
          refusal && !cold && refusal->failure() == Failure::in_use && transitions_.await_guest_elsewhere(vm);
      if (refusal && !(stale && move_here(vm, reporter))) throw Error(*refusal);
    });
    look_again();
    if (error) attempt([&] { check(vm); });
    if (error) throw Error(*error);
    const std::optional<Run> run = runs_.run_of(vm);
    guest = run ? host_.guest_of(vm, *run) : std::nullopt;
    if (!guest)
      fail("the guest of {} ended as soon as it had started. libvirt's log of its domain may say why.",
           vms_.name_of(vm));
  }
  attempt([&] { listed_domains_.tell_refusals(vm, reporter); });
  return {guest->name(), guest->state() != Guest::State::paused};
}

// Returns false if no guest is running elsewhere.
bool Guests::move_here(VmId vm, Reporter& reporter) {
  const std::optional<Term> term = transitions_.find_source(vm);
  if (!term) return false;
  std::shared_ptr<Channel> channel;
  for (const bool wants_mirror : {true, false}) {
    channel = fleet_.open_channel(term->primary, BulkMessages::TrafficClass::foreground);
    try {
      if (!transitions_.receive(vm, *term, *channel, reporter, wants_mirror)) return false;
      break;
    } catch (const Error& error) {
      channel->send_failure(error);
      if (!wants_mirror || error.system_error() != kMirrorFailed)
        fail_offering_cold(error, vms_.name_of(vm), "The guest goes on where it was.");
      reporter.notice(fmt::format("{}, so the move begins again in a slower way.", error.what()));
      check(vm);
    }
  }
  check(vm, reporter, kReachTimeout, Phase::relinking);
  attempt([&] { restore_trial_.note_success(); });
  wire::ChannelMessage message;
  message.set_end(true);
  channel->send(message);
  return true;
}

void Guests::boot_or_restore(VmId vm, GiveUp give_up, Reporter& reporter) {
  if (listed_domains_.has_changes(vm)) {
    runs_.take(vm);
    listed_domains_.adopt_changes(vm);
  }
  const auto check_boot = [name = vms_.name_of(vm)](const Layout& layout) { require_undiverted(name, layout); };
  const auto [checkpoint, restores] = runs_.begin_guest(vm, give_up == GiveUp::nothing, check_boot);
  if (!restores) {
    boot(vm, checkpoint, give_up, reporter);
    check(vm);  // which pins its machine type and firmware, before the user can edit those
    return;
  }
  try {
    transitions_.restore(vm, checkpoint, reporter);
  } catch (const Error& error) {
    fail_offering_cold(error, vms_.name_of(vm), "Its saved memory is kept.");
  }
  check(vm, reporter, 0s, Phase::relinking);
  attempt([&] { restore_trial_.note_success(); });
}

void Guests::boot(VmId vm, const CheckpointPtr& checkpoint, GiveUp give_up, Reporter& reporter) {
  // A QEMU of an earlier run has no disk, and can never get one.
  if (const std::optional<Guest> forgotten = hypervisor_.find(vm)) forgotten->force_off();
  const std::string group = runs_.run_of(vm).value().group;
  Host::Start how{true, false, give_up == GiveUp::uefi_variables};
  unsigned risky_parts = 0;
  bool has_qemu_failed = false;
  const auto start = [&] {
    has_qemu_failed = false;
    const Domain domain = host_.domain_for(vm, group, checkpoint->layout().definition, how);
    firmware_.prepare(vm, checkpoint, domain.firmware);
    if (const Outcome error = attempt([&] { hypervisor_.start(domain.xml); })) {
      // Blank variables must not replace the VM's own for a guest that never ran. One that may run needs its files.
      if (hypervisor_.find(vm)) throw Error(*error);
      firmware_.remove(vm);
      has_qemu_failed = true;
      risky_parts |= domain.risky_parts;
      throw Error(*error);
    }
    for (const std::string& text : domain.notices) reporter.notice(text);
  };
  // Only QEMU's start shows whether it has the CPU, and the risky parts. Each of the latter fails in its own words, so
  // every subset of them is left out in turn.
  std::string cpu_error;
  while (const Outcome error = attempt(start)) {
    if (error->system_error() == kIncompatibleCpu && !std::exchange(how.replace_custom_cpu, true)) {
      cpu_error = error->what();
    } else if (has_qemu_failed && how.without != risky_parts) {
      how.without = (how.without - risky_parts) & risky_parts;
    } else {
      throw Error(*error);
    }
  }
  if (!cpu_error.empty()) reporter.notice("the VM runs with the CPU that the fleet shares, because " + cpu_error);
}

void Guests::stop(VmId vm, bool force) {
  // A QEMU that is starting, and waits for a block that is out of reach, gives up only when it loses its disk.
  std::unique_lock only_us(locks_.claim(vm), force ? 3s : 1h);
  if (!only_us) {
    runs_.cut_off(vm);
    const std::optional<Run> run = runs_.run_of(vm);
    if (const std::optional<Guest> guest = run ? host_.guest_of(vm, *run) : std::nullopt) guest->force_off();
    only_us.lock();
  }
  if (const std::optional<Run> run = runs_.run_of(vm); force && run && run->kind == RunKind::guest) {
    if (const std::optional<Guest> guest = host_.guest_of(vm, *run)) {
      attempt([&] { note_unreplicated_writes(vm, *guest); });
      guest->force_off();
    }
  }
  LogReporter reporter;
  if (const std::optional<Guest> guest = check_when_idle(vm, reporter)) {
    const Guest::State state = guest->state();
    if (state == Guest::State::paused || state == Guest::State::asleep) guest->resume();
    if (state != Guest::State::crashed) return guest->press_power_button();
    guest->force_off();  // nothing in it hears the button
    check(vm);
  }
  runs_.end(vm, force);
}

void Guests::suspend(VmId vm, Reporter& reporter) {
  const std::lock_guard only_us(locks_.claim(vm));
  const std::optional<Guest> guest = check_when_idle(vm, reporter);
  if (!guest) {
    const CheckpointPtr latest = store_.pinned(vm, kLatestPin);
    if (latest && has_saved_memory(latest->layout())) return static_cast<void>(blocks_.checkpoint(vm));
    fail("{} is not running, so there is nothing to suspend.", vms_.name_of(vm));
  }
  const Outcome error = attempt([&] { transitions_.save(vm, *driver_.drive(vm, *guest), true, reporter); });
  check(vm);
  if (error) throw Error(error->failure(), followed_by(*error, "The guest goes on as it was."), error->system_error());
  blocks_.checkpoint(vm);
}

void Guests::refresh(VmId vm) {
  if (const std::unique_lock only_us(locks_.of(vm), 1s); only_us) attempt([&] { check(vm); });
}

std::optional<Guest> Guests::check(VmId vm) {
  LogReporter reporter;
  return check(vm, reporter);
}

// The same as check(), once libvirt has finished starting, saving or ending the guest.
std::optional<Guest> Guests::check_when_idle(VmId vm, Reporter& reporter, Duration timeout) {
  for (const Instant deadline = real_now() + kBusyTimeout; real_now() < deadline;) {
    std::optional<Guest> guest = check(vm, reporter, timeout);
    if (!guest) return guest;
    if (const Guest::State state = guest->state(); state != Guest::State::busy && state != Guest::State::gone)
      return guest;
    reporter.progress("waiting for libvirt", 0, 0);
    machine_.pause(20ms);
  }
  fail(Failure::in_use, "libvirt is still starting, saving or ending {}. Try again when it has finished.",
       vms_.name_of(vm));
}

// Brings a guest's run into line with its domain, and returns the guest if there is one. The caller has the VM's lock.
std::optional<Guest> Guests::check(VmId vm, Reporter& reporter, Duration timeout, Phase good_enough) {
  const auto note_trouble = [&](const std::string& text) {
    const Lock guard(mutex_);
    if (std::exchange(watched_[vm].trouble, text) != text && !text.empty()) log::warning("{}", text);
  };
  try {
    for (std::optional<Run> run; (run = runs_.run_of(vm)) && run->kind == RunKind::guest;) {
      host_.abilities();
      if (run->transition.phase != Phase::settled && run->transition.phase != good_enough) {
        if (run->transition.phase == Phase::staying) note_standstill(vm);
        transitions_.advance(vm, *run, reporter, timeout);
      } else if (std::optional<Guest> guest = host_.guest_of(vm, *run)) {
        if (runs_.is_overruled(vm)) {
          if (guest->state() == Guest::State::busy) return guest;
          save_overruled(vm, *run, *guest);
          continue;
        }
        note_trouble(run->transition.phase == Phase::settled ? supervise(vm, *run, *guest) : "");
        return guest;
      } else {
        transitions_.finish_run(vm, *run);
      }
    }
  } catch (const Error& error) {
    note_trouble(runs_.run_of(vm) ? error.what() : "");  // with no run, nobody would look again
    throw;
  }
  note_trouble("");
  return std::nullopt;
}

// Its memory goes with its disk into the branch.
void Guests::save_overruled(VmId vm, const Run& run, const Guest& guest) {
  Lock guard(mutex_);
  Watched& watched = watched_[vm];
  const bool first_try = std::exchange(watched.overruled_run, run.group) != run.group;
  const std::string last_error = watched.save_error;
  guard.unlock();
  const std::string name = vms_.name_of(vm);
  if (!first_try) {
    if (guest.state() == Guest::State::running) guest.pause();
    fail(Failure::in_use,
         "{0} has been taken over by another machine, and its guest here is paused and could not be saved: {1} To end "
         "it, keeping its disk as a branch: vmctl stop {0} --force",
         name, last_error);
  }
  log::warning("{} has been taken over; its guest here is being saved to a branch", name);
  LogReporter reporter;
  const Outcome error = attempt([&] { transitions_.save(vm, *driver_.drive(vm, guest), false, reporter); });
  guard.lock();
  watched.save_error = error ? error->what() : "";
}

void Guests::snapshot(VmId vm, LabelId id, const std::string& name, Reporter& reporter) {
  const std::unique_lock only_us(locks_.claim(vm), kReachTimeout);
  if (!only_us)
    fail(Failure::in_use, "{} is starting, stopping or moving at this moment. Try again.", vms_.name_of(vm));
  const std::optional<Guest> guest = check_when_idle(vm, reporter);
  if (const UnreplicatedWrites writes = guest ? host_.unreplicated_writes_of(vm, *guest) : UnreplicatedWrites();
      !writes.diversions.empty())
    fail("a snapshot would lack some of the guest's work: {}", joined(writes.complaints, "\nAlso, "));
  const bool running = guest && guest->state() == Guest::State::running;
  if (running && !guest->freeze_file_systems())
    reporter.notice("no guest agent answers, so the snapshot is what a power cut would have left.");
  const Outcome error = attempt([&] { history_.snapshot(vm, id, name); });
  if (running) thaw(vm, *guest);
  if (error) throw Error(*error);
}

void Guests::insert_cd(VmId vm, const std::string& iso) {
  const std::unique_lock only_us(locks_.claim(vm), kReachTimeout);
  const std::optional<Guest> guest = only_us ? check(vm) : std::nullopt;
  if (!guest) fail(Failure::in_use, "{} is starting, stopping or moving at this moment. Try again.", vms_.name_of(vm));
  if (!iso.empty() && ::access(iso.c_str(), F_OK) != 0 && errno == ENOENT)
    fail("{} is not on {}, where the guest runs.", iso, fleet_.name_of(fleet_.self()));
  guest->insert_cd(iso);
}

}  // namespace vmroam
