// The part of Guests that looks after the guests while they run.
#include "agent/guests/guests.hpp"
#include "agent/hypervisor/changes.hpp"
#include "common/os/event_loop.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

constexpr Duration kWatchGap = 500ms;
constexpr Duration kIdleGap = 2s;
constexpr Duration kLongestLibvirtRetry = 1min;
constexpr Duration kUnstallGap = 400ms;
constexpr Duration kLongestThawGap = 1min;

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
  return fmt::format("the guest of {0} has crashed. To boot it again: vmctl resume {0} --cold", vms_.name_of(vm));
}

void Guests::note_standstill(VmId vm) {
  const Lock guard(mutex_);
  watched_[vm].has_stood_still = true;
}

// A guest's clock stands still whenever the guest does. One with no guest agent is left to NTP.
void Guests::correct_clock(VmId vm, const Guest& guest) {
  Lock guard(mutex_);
  if (!std::exchange(watched_[vm].has_stood_still, false)) return;
  guard.unlock();
  attempt([&] { guest.set_clock(real_wall_time()); });
}

// A freeze that we have given up waiting for may yet succeed, so this is tried until the guest answers.
void Guests::thaw(VmId vm, const Guest& guest) {
  const bool has_answered = guest.thaw_file_systems();
  const Lock guard(mutex_);
  Watched& watched = watched_[vm];
  watched.thaw_gap = has_answered ? 0s : std::clamp<Duration>(2 * watched.thaw_gap, 2s, kLongestThawGap);
  watched.next_thaw = has_answered ? std::nullopt : std::optional(real_now() + watched.thaw_gap);
}

// Once for each run, and again after a restart of the agent.
void Guests::take_note_of(VmId vm, const Run& run, const Guest& guest) {
  const std::string xml = guest.xml();
  if (has_disk_timeouts(xml)) runs_.limit_waits(vm, run);
  store_.change_layout(vm, [&, host = host_.abilities().profile, name = vms_.name_of(vm)](Layout& layout) {
    layout.definition = with_name(with_hardware_of(layout.definition, xml, host), name);
  });
  const Lock guard(mutex_);
  watched_[vm].noted_run = run.group;
}

std::vector<std::string> Guests::note_unreplicated_writes(VmId vm, const Guest& guest) {
  UnreplicatedWrites writes = host_.unreplicated_writes_of(vm, guest);
  const CheckpointPtr current = writes.diversions.empty() ? nullptr : store_.current(vm);
  store_.change_layout(vm, [&, here = fleet_.name_of(fleet_.self())](Layout& layout) {
    layout.definition = with_diversions(layout.definition, writes, here, current ? current->id.sequence : 0);
  });
  std::ranges::copy(writes.remarks, std::back_inserter(writes.complaints));
  return writes.complaints;
}

// Returns what the user should know of the guest, or "".
std::string Guests::supervise(VmId vm, const Run& run, const Guest& guest) {
  Guest::State state = guest.state();
  if (state == Guest::State::busy || state == Guest::State::gone) return "";
  const bool owes_blocks = runs_.owes_blocks(vm);
  Lock guard(mutex_);
  Watched& watched = watched_[vm];
  const bool unstall = state == Guest::State::stalled && !owes_blocks && real_now() >= watched.next_unstall;
  if (unstall) watched.next_unstall = real_now() + kUnstallGap;
  const bool is_new = watched.noted_run != run.group;
  // The last agent may have been killed in the middle of a snapshot.
  if (is_new) watched.next_thaw = real_now();
  const bool may_be_frozen = watched.next_thaw && real_now() >= *watched.next_thaw;
  const Duration slept = time_asleep();
  const bool has_slept = slept - std::exchange(watched.slept, slept) > 1s;
  watched.has_stood_still =
      state != Guest::State::running || (is_new ? run.transition.switch_id != 0 : watched.has_stood_still || has_slept);
  guard.unlock();

  if (unstall) {
    guest.resume();
    state = guest.state();
  }
  if (state == Guest::State::running) guest.forget_managed_save();
  runs_.set_activity(vm, state == Guest::State::running ? Activity::running : Activity::paused);
  const std::vector<std::string> complaints = note_unreplicated_writes(vm, guest);
  if (is_new) take_note_of(vm, run, guest);
  if (may_be_frozen && state == Guest::State::running) thaw(vm, guest);
  if (state == Guest::State::running && !unstall) correct_clock(vm, guest);
  firmware_.store(vm);
  return state == Guest::State::crashed ? crash_report(vm) : joined(complaints, "\n  Also, ");
}

std::string Guests::trouble(VmId vm) const {
  const Lock guard(mutex_);
  return watched_.contains(vm) ? watched_.at(vm).trouble : "";
}

void Guests::look_again() {
  const Lock guard(mutex_);
  is_look_due_ = true;
  wake_.notify_all();
}

void Guests::watch() {
  std::vector<VmId> vms;
  Duration libvirt_retry = kIdleGap;
  Instant next_listing;
  const auto is_woken = [&] { return mutex_.assert_held(), is_look_due_ || stopping_; };
  for (Lock guard(mutex_); !stopping_; guard.lock()) {
    const bool was_asked = wake_.wait_for(guard, vms.empty() ? kIdleGap : kWatchGap, is_woken);
    is_look_due_ = false;
    guard.unlock();
    attempt([&] { vms = runs_.guests(); });
    bool has_settled_guest = false;
    for (const VmId vm : vms) {
      // After a look that somebody asked for, it is too soon for a guest to have noticed that its links are down.
      LogReporter reporter;
      const std::unique_lock only_us(locks_.of(vm), std::try_to_lock);
      if (!only_us) continue;
      attempt([&] {
        has_settled_guest |= check(vm, reporter, 0s, was_asked ? Phase::relinking : Phase::settled) && !was_asked;
      });
    }
    if (!was_asked && real_now() < next_listing) continue;
    // An upgrade may come while a guest runs, and a shutdown would suspend it with nobody there to be asked.
    if (has_settled_guest) attempt([&] { restore_trial_.run(RestoreTrial::Repeat::if_changed); });
    const bool failed = attempt([&] { listed_domains_.refresh(); }).has_value();
    libvirt_retry = failed ? std::min(libvirt_retry + 1s, kLongestLibvirtRetry) : kIdleGap;
    next_listing = real_now() + libvirt_retry;
  }
}

}  // namespace vmroam
