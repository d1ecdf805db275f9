// The part of Transitions that brings a guest from any phase to `settled`, or ends its run.
#include "agent/api/fleet_api.hpp"
#include "agent/api/run_api.hpp"
#include "agent/api/vm_api.hpp"
#include "agent/core.hpp"
#include "agent/memory/saved_memory.hpp"
#include "agent/transitions/transitions.hpp"

namespace vmroam {

void Transitions::set_phase(VmId vm, Phase phase) {
  loop_.call([&] { core_.runs.set_phase(vm, phase); });
}

void Transitions::end_saving(VmId vm, const Run& run, bool guest_exists) {
  Store& store = core_.store;
  if (has_saved_memory(store.head_layout(vm))) {
    store.sync();  // before the only other copy goes
    return finish_run(vm, run);
  }
  store.change_layout(vm, remove_memory);
  guest_exists ? set_phase(vm, Phase::staying) : finish_run(vm, run);
}

void Transitions::end_leaving(VmId vm, const Run& run) {
  using Verdict = Phases::Verdict;
  const Transition& transition = run.transition;
  const auto judge = [&] { return core_.phases.judge_leaving(vm, transition); };
  const auto ask_target = [&](const auto& done) { core_.phases.ask_for_result(vm, transition, done); };
  Verdict verdict = loop_.call(judge);
  if (verdict == Verdict::unknown && *loop_.await<bool>(kNever, ask_target)) {
    verdict = loop_.call(judge);
    if (verdict == Verdict::unknown && sibling<VmApi>().record_of(vm).term.primary == transition.peer)
      verdict = Verdict::gone;
  }
  if (verdict == Verdict::gone) return finish_run(vm, run);
  if (verdict == Verdict::stays) return;
  const std::string peer = sibling<FleetApi>().name_of(transition.peer);
  fail(Failure::unreachable,
       "{} was handed to {}, which has not said whether it runs there. The guest here stays paused until it does: "
       "switch {} on, or run 'vmctl up' there.",
       sibling<VmApi>().name_of(vm), peer, peer);
}

void Transitions::end_asking(VmId vm, const Run& run, bool guest_exists, Duration timeout) {
  const Phases::Answer answer = *loop_.await<Phases::Answer>(
      kNever, [&](const auto& done) { core_.phases.ask_for_disk(vm, run.transition, guest_exists, timeout, done); });
  if (!answer.error && guest_exists) return;
  if (answer.may_yet_come) {
    const std::string peer = sibling<FleetApi>().name_of(run.transition.peer);
    fail(answer.error->failure(),
         "{} has arrived from {}, but its disk has not been handed over: {} The guest here stays paused until {} "
         "answers, and then goes on by itself on one of the two.",
         sibling<VmApi>().name_of(vm), peer, answer.error->what(), peer);
  }
  finish_run(vm, run);
  if (answer.error) throw Error(*answer.error);
}

void Transitions::resume_arrived(VmId vm, const Run& run, DrivenGuest& guest, Reporter& reporter) {
  if (run.transition.was_running) guest.resume();
  set_phase(vm, Phase::relinking);
  // The guest is on another network now, and must ask for an address again.
  guest.set_network_links(false);
  // Setting a clock takes up to a second. After a live switch it is only a moment behind, and the guest's watcher sets
  // it.
  if (!run.transition.was_running || (run.transition.switch_id != 0 && guest.has_guest_agent())) return;
  if (const Outcome error = attempt([&] { guest.set_clock(loop_.wall_time()); })) {
    reporter.notice(fmt::format(
        "the guest's clock was not set ({}). Install qemu-guest-agent in it, or let NTP do that.", error->what()));
  }
}

void Transitions::finish_run(VmId vm, const Run& run) {
  if (const std::unique_ptr<DrivenGuest> guest = driver_.find(vm, run)) guest->force_off();
  Store& store = core_.store;
  bool adopted = false;
  if (store.has_head(vm) && !has_saved_memory(store.head_layout(vm))) {
    driver_.store_firmware(vm);
    if (run.transition.phase != Phase::leaving) {
      sibling<RunApi>().cut_off(vm);  // first, so that the hypervisor cannot restore its save meanwhile
      adopted = driver_.adopt_managed_save(vm, run);
    }
    store.sync();  // before the files go
  }
  sibling<RunApi>().end(vm, true);
  driver_.remove_firmware(vm);
  if (adopted) driver_.remove_managed_save(run);
}

void Transitions::advance(VmId vm, const Run& run, Reporter& reporter, Duration timeout) {
  const std::unique_ptr<DrivenGuest> guest = driver_.find(vm, run);
  const Phase phase = run.transition.phase;
  switch (phase) {
    case Phase::saving: return end_saving(vm, run, guest != nullptr);
    case Phase::leaving: return guest ? end_leaving(vm, run) : finish_run(vm, run);
    case Phase::arriving: return finish_run(vm, run);
    case Phase::asking: return end_asking(vm, run, guest != nullptr, timeout);
    default: break;
  }
  if (!guest) return finish_run(vm, run);
  // There may have been no room to open the head.
  if (run.disks.empty()) loop_.call([&] { core_.runs.give_head(vm, phase); });
  if (phase == Phase::arrived) return resume_arrived(vm, run, *guest, reporter);
  if (phase == Phase::staying) {
    guest->cancel_migration();
    if (run.transition.was_running) guest->resume();
  }
  if (phase == Phase::relinking) guest->set_network_links(true);
  set_phase(vm, Phase::settled);
}

}  // namespace vmroam
