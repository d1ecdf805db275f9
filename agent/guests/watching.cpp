// The part of Guests that looks after the guests while they run.
#include "agent/guests/firmware.hpp"
#include "agent/guests/guests.hpp"
#include "agent/hypervisor/changes.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

constexpr Duration kWatchGap = 500ms;
constexpr Duration kIdleGap = 2s;
constexpr Duration kLongestLibvirtRetry = 1min;
constexpr Duration kUnstallGap = 400ms;

// Since this machine booted.
Duration time_asleep() {
  const auto read = [](clockid_t clock) {
    timespec now{};
    ::clock_gettime(clock, &now);
    return std::chrono::duration_cast<Duration>(std::chrono::seconds(now.tv_sec) +
                                                std::chrono::nanoseconds(now.tv_nsec));
  };
  return read(CLOCK_BOOTTIME) - read(CLOCK_MONOTONIC);
}

}  // namespace

std::string Guests::crash_report(VmId vm) {
  return fmt::format("the guest of {0} has crashed. To boot it again: vmctl resume {0} --cold", host_.name_of(vm));
}

void Guests::note_standstill(VmId vm) {
  const std::lock_guard guard(mutex_);
  watched_[vm].has_stood_still = true;
}

// A guest's clock stands still whenever the guest does. One with no guest agent is left to NTP.
void Guests::correct_clock(VmId vm, const Guest& guest) {
  std::unique_lock guard(mutex_);
  if (!std::exchange(watched_[vm].has_stood_still, false)) return;
  guard.unlock();
  attempt([&] { guest.set_clock(host_.loop.wall_time()); });
}

// Once for each run, and again after a restart of the agent.
void Guests::take_note_of(VmId vm, const Run& run, const Guest& guest) {
  const std::string xml = guest.xml();
  if (has_disk_timeouts(xml) && !run.disks.empty())
    host_.loop.call([&] { host_.core.replication.at(vm).misses.limit_waits(run.disks[0]); });
  host_.core.store.change_layout(vm, [&, host = host_.abilities().profile, name = host_.name_of(vm)](Layout& layout) {
    layout.definition = with_name(with_hardware_of(layout.definition, xml, host), name);
  });
  const std::lock_guard guard(mutex_);
  watched_[vm].noted_run = run.group;
}

std::vector<std::string> Guests::note_strays(VmId vm, const Guest& guest) {
  Strays strays = host_.strays_of(vm, guest);
  const CheckpointPtr current = strays.diversions.empty() ? nullptr : host_.core.store.current(vm);
  host_.core.store.change_layout(vm, [&, here = host_.name_of(host_.core.catalog.self())](Layout& layout) {
    layout.definition = with_diversions(layout.definition, strays, here, current ? current->id.sequence : 0);
  });
  std::ranges::copy(strays.remarks, std::back_inserter(strays.complaints));
  return strays.complaints;
}

// Returns what the user should know of the guest, or "".
std::string Guests::supervise(VmId vm, const Run& run, const Guest& guest) {
  Guest::State state = guest.state();
  if (state == Guest::State::busy || state == Guest::State::gone) return "";
  const bool owes_blocks = host_.loop.call([&] { return host_.core.replication.at(vm).misses.owes_blocks(); });
  std::unique_lock guard(mutex_);
  Watched& watched = watched_[vm];
  const bool unstall = state == Guest::State::stalled && !owes_blocks && host_.loop.now() >= watched.next_unstall;
  if (unstall) watched.next_unstall = host_.loop.now() + kUnstallGap;
  const bool is_new = watched.noted_run != run.group;
  const Duration slept = time_asleep();
  const bool has_slept = slept - std::exchange(watched.slept, slept) > 1s;
  watched.has_stood_still = state != Guest::State::running || (!is_new && (watched.has_stood_still || has_slept));
  guard.unlock();

  if (unstall) {
    guest.resume();
    state = guest.state();
  }
  if (state == Guest::State::running) guest.forget_managed_save();
  host_.loop.call(
      [&] { host_.core.runs.set_activity(vm, state == Guest::State::running ? Activity::running : Activity::paused); });
  const std::vector<std::string> complaints = note_strays(vm, guest);
  if (is_new) take_note_of(vm, run, guest);
  // The last agent may have been killed in the middle of a snapshot.
  if (is_new && state == Guest::State::running) guest.thaw_file_systems();
  if (state == Guest::State::running && !unstall) correct_clock(vm, guest);
  Firmware(host_, vm).pack();
  return state == Guest::State::crashed ? crash_report(vm) : joined(complaints, "\n  Also, ");
}

std::string Guests::trouble(VmId vm) const {
  const std::lock_guard guard(mutex_);
  return watched_.contains(vm) ? watched_.at(vm).trouble : "";
}

void Guests::poke() {
  const std::lock_guard guard(mutex_);
  poked_ = true;
  wake_.notify_all();
}

void Guests::watch() {
  std::vector<VmId> vms;
  Duration libvirt_retry = kIdleGap;
  Instant next_listing;
  for (std::unique_lock guard(mutex_); !stopping_; guard.lock()) {
    const bool poked = wake_.wait_for(guard, vms.empty() ? kIdleGap : kWatchGap, [&] { return poked_ || stopping_; });
    poked_ = false;
    guard.unlock();
    attempt([&] { vms = host_.loop.call([&] { return host_.core.runs.vms(RunKind::guest); }); });
    bool has_settled_guest = false;
    for (const VmId vm : vms) {
      // After a poke it is too soon for a guest to have noticed that its links are down.
      LogReporter reporter;
      const std::unique_lock only_us(host_.mutex_of(vm), std::try_to_lock);
      if (!only_us) continue;
      attempt(
          [&] { has_settled_guest |= check(vm, reporter, 0s, poked ? Phase::relinking : Phase::settled) && !poked; });
    }
    if (!poked && host_.loop.now() < next_listing) continue;
    // An upgrade may come while a guest runs, and a shutdown would suspend it with nobody there to be asked.
    if (has_settled_guest) attempt([&] { restore_trial_.run(RestoreTrial::Repeat::if_changed); });
    const bool failed = attempt([&] { listed_domains_.refresh(); }).has_value();
    libvirt_retry = failed ? std::min(libvirt_retry + 1s, kLongestLibvirtRetry) : kIdleGap;
    next_listing = host_.loop.now() + libvirt_retry;
  }
}

}  // namespace vmroam
