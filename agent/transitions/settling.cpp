#include "agent/transitions/transitions.hpp"

#include "agent/guests/memory_stream.hpp"
#include "agent/guests/firmware.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

void set_phase(Host& host, VmId vm, Phase phase) {
  host.loop.call([&] { host.core.runs.set_phase(vm, phase); });
}

void end_saving(Host& host, VmId vm, const Run& run, const std::optional<Guest>& guest) {
  Store& store = host.core.store;
  if (has_saved_memory(store.head_layout(vm))) {
    store.sync();  // before the only other copy goes
    return finish_run(host, vm, run);
  }
  store.change_layout(vm, remove_memory);
  guest ? set_phase(host, vm, Phase::staying) : finish_run(host, vm, run);
}

// True if the target has settled the switch, and we know all that came of it.
bool switch_is_over(Host& host, VmId vm, const Transition& transition) {
  wire::Message message;
  message.mutable_switch_result()->set_vm(number(vm));
  message.mutable_switch_result()->set_switch_id(transition.switch_id);
  encode(transition.from, message.mutable_switch_result()->mutable_term());
  return *host.loop.await<bool>(kNever, [&](const auto& done) {
    host.core.mesh.request(transition.peer, message, 2s,
                           [&core = host.core, done, peer = transition.peer](const Reply& reply) {
                             done(!reply.error && !attempt([&] { core.catalog.merge(reply.message.records(), peer); }));
                           });
  });
}

void end_leaving(Host& host, VmId vm, const Run& run) {
  Core& core = host.core;
  const Transition& transition = run.transition;
  enum class Verdict { stays, gone, unknown };
  const auto judge = [&] {
    const VmRecord* record = core.catalog.vm(vm);
    if (record == nullptr) return Verdict::gone;
    if (core.replication.at(vm).replica.is_overruled()) {
      core.runs.set_transition(vm, {Phase::staying, false, MachineId::none, 0, {}});
      return Verdict::stays;
    }
    const Term& term = record->term;
    const bool of_this_switch = term.switch_id == transition.switch_id;
    if (term.rank != transition.from && !of_this_switch) return Verdict::gone;
    if (term.primary != core.catalog.self() || core.handover.is_giving(vm) ||
        !core.replication.at(vm).replica.is_current())
      return Verdict::unknown;
    core.runs.take_up(vm, Phase::staying);
    return Verdict::stays;
  };
  Verdict verdict = host.loop.call(judge);
  if (verdict == Verdict::unknown && switch_is_over(host, vm, transition)) {
    verdict = host.loop.call(judge);
    if (verdict == Verdict::unknown && host.record_of(vm).term.primary == transition.peer) verdict = Verdict::gone;
  }
  if (verdict == Verdict::gone) return finish_run(host, vm, run);
  if (verdict == Verdict::stays) return;
  const std::string peer = host.name_of(transition.peer);
  fail(Failure::unreachable,
       "{} was handed to {}, which has not said whether it runs there. The guest here stays paused until it does: "
       "switch {} on, or run 'vmctl up' there.",
       host.name_of(vm), peer, peer);
}

void end_asking(Host& host, VmId vm, const Run& run, bool guest_exists, Duration timeout) {
  Core& core = host.core;
  const Transition& transition = run.transition;
  bool ours = false;
  const Outcome error = attempt([&] {
    host.acquire(vm, {Handover::Blocks::may_be_anywhere, timeout, transition.switch_id, transition.from}, [&] {
      ours = true;
      guest_exists ? core.runs.take_up(vm, Phase::arrived) : core.handover.hand_back(vm, transition.peer);
    });
  });
  if (!error && guest_exists) return;
  // Only the source's refusal, or a later term, shows that the disk is not on its way to us.
  if (error && (ours || !Handover::is_final(*error))) {
    const std::string peer = host.name_of(transition.peer);
    fail(error->failure(),
         "{} has arrived from {}, but its disk has not been handed over: {} The guest here stays paused until {} "
         "answers, and then goes on by itself on one of the two.",
         host.name_of(vm), peer, error->what(), peer);
  }
  finish_run(host, vm, run);
  if (error) throw Error(*error);
}

void resume_arrived(Host& host, VmId vm, const Run& run, const Guest& guest, Reporter& reporter) {
  if (run.transition.was_running) guest.resume();
  set_phase(host, vm, Phase::relinking);
  // The guest is on another network now, and must ask for an address again.
  guest.set_network_links(false);
  if (!run.transition.was_running) return;
  if (const Outcome error = attempt([&] { guest.set_clock(host.loop.wall_time()); })) {
    reporter.notice(fmt::format(
        "the guest's clock was not set ({}). Install qemu-guest-agent in it, or let NTP do that.", error->what()));
  }
}

}  // namespace

void finish_run(Host& host, VmId vm, const Run& run) {
  if (const std::optional<Guest> guest = host.guest_of(vm, run)) guest->pull_plug();
  const Firmware firmware(host, vm);
  bool adopted = false;
  if (host.core.store.has_head(vm) && !has_saved_memory(host.core.store.head_layout(vm))) {
    firmware.pack();
    adopted = run.transition.phase != Phase::leaving && adopt_managed_save(host, vm, run);
    host.core.store.sync();  // before the files go
  }
  host.loop.call([&] { host.core.runs.end(vm); });
  firmware.remove();
  if (adopted) host.hypervisor.remove_managed_save(run.group);
}

void advance_transition(Host& host, VmId vm, const Run& run, Reporter& reporter, Duration timeout) {
  const std::optional<Guest> guest = host.guest_of(vm, run);
  switch (run.transition.phase) {
    case Phase::saving: return end_saving(host, vm, run, guest);
    case Phase::leaving: return guest ? end_leaving(host, vm, run) : finish_run(host, vm, run);
    case Phase::arriving: return finish_run(host, vm, run);
    case Phase::asking: return end_asking(host, vm, run, guest.has_value(), timeout);
    default: break;
  }
  if (!guest) return finish_run(host, vm, run);
  // There may have been no room to open the head.
  if (run.disks.empty()) host.loop.call([&] { host.core.runs.take_up(vm, run.transition.phase); });
  if (run.transition.phase == Phase::arrived) return resume_arrived(host, vm, run, *guest, reporter);
  if (run.transition.phase == Phase::staying) {
    guest->cancel_migration();
    if (run.transition.was_running) guest->resume();
  }
  if (run.transition.phase == Phase::relinking) guest->set_network_links(true);
  set_phase(host, vm, Phase::settled);
}

void answer_switch_result_requests(Core& core) {
  core.mesh.handle(wire::Message::kSwitchResult, [&core](const Incoming& incoming) {
    const wire::Handover& asked = incoming.message.switch_result();
    const VmId vm{asked.vm()};
    const VmRecord* record = core.catalog.vm(vm);
    const Run* run = core.runs.find(vm);
    const bool pending = run != nullptr && run->transition.switch_id == asked.switch_id() &&
                         (run->transition.phase == Phase::arriving || run->transition.phase == Phase::asking);
    if (record == nullptr || record->term.rank <= decode(asked.term()) || pending) fail("the switch is not over");
    core.handover.reply_with_records(incoming, vm);
  });
}

}  // namespace vmroam
