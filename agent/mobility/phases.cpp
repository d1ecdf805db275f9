#include "agent/mobility/phases.hpp"

#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {

Phases::Phases(Catalog& catalog, Mesh& mesh, Replication& replication, Runs& runs, Handover& handover)
    : catalog_(catalog), mesh_(mesh), replication_(replication), runs_(runs), handover_(handover) {
  mesh.handle(wire::Message::kSwitchResult, [this](const Incoming& incoming) { answer_result_request(incoming); });
}

std::optional<Term> Phases::term_of_guest_elsewhere(VmId vm) const {
  const VmRecord* record = catalog_.vm(vm);
  const Report* report = record != nullptr ? catalog_.report(vm, record->term.primary) : nullptr;
  const bool is_elsewhere = report != nullptr && report->machine != catalog_.self() &&
                            report->activity != Activity::stopped && report->activity != Activity::attached;
  return is_elsewhere ? std::optional(record->term) : std::nullopt;
}

void Phases::begin_leaving(VmId vm, const Transition& transition) {
  const VmRecord* record = catalog_.vm(vm);
  if (record == nullptr || record->term.rank != transition.from || transition.switch_id == 0)
    fail(Failure::in_use, "the VM has just moved. Try again.");
  handover_.require_unreserved(vm, transition.peer);
  runs_.set_transition(vm, transition);
  replication_.at(vm).usage.save_run();
}

Phases::Verdict Phases::judge_leaving(VmId vm, const Transition& transition) {
  const VmRecord* record = catalog_.vm(vm);
  if (record == nullptr) return Verdict::gone;
  const Replica& replica = replication_.at(vm).replica;
  if (replica.is_overruled()) {
    runs_.set_transition(vm, {Phase::staying, false, MachineId::none, 0, {}});
    return Verdict::stays;
  }
  const Term& term = record->term;
  const bool of_this_switch = term.switch_id == transition.switch_id;
  if (term.rank != transition.from && !of_this_switch) return Verdict::gone;
  if (term.primary != catalog_.self() || handover_.is_giving(vm) || !replica.is_current()) return Verdict::unknown;
  runs_.give_head(vm, Phase::staying);
  return Verdict::stays;
}

void Phases::ask_for_result(VmId vm, const Transition& transition, const std::function<void(bool)>& done) {
  wire::Message message;
  message.mutable_switch_result()->set_vm(number(vm));
  message.mutable_switch_result()->set_switch_id(transition.switch_id);
  encode(transition.from, message.mutable_switch_result()->mutable_term());
  mesh_.request(transition.peer, message, 2s, [this, done, peer = transition.peer](const Reply& reply) {
    done(!reply.error && !attempt([&] { catalog_.merge(reply.message.records(), peer); }));
  });
}

void Phases::answer_result_request(const Incoming& incoming) {
  const wire::Handover& asked = incoming.message.switch_result();
  const VmId vm{asked.vm()};
  const VmRecord* record = catalog_.vm(vm);
  const Run* run = runs_.find(vm);
  const bool pending = run != nullptr && run->transition.switch_id == asked.switch_id() &&
                       (run->transition.phase == Phase::arriving || run->transition.phase == Phase::asking);
  if (record == nullptr || record->term.rank <= decode(asked.term()) || pending) fail("the switch is not over");
  handover_.reply_with_records(incoming, vm);
}

CheckpointPtr Phases::begin_arrival(VmId vm, const Transition& transition) {
  runs_.vacate(vm);
  CheckpointPtr latest = replication_.at(vm).replica.latest().checkpoint();
  runs_.begin_arrival(vm, transition, latest);
  return latest;
}

void Phases::ask_for_disk(VmId vm, const Transition& transition, bool guest_exists, Duration timeout,
                          const std::function<void(const Answer&)>& done) {
  const auto ours = std::make_shared<bool>(false);
  const auto take_or_return = [this, vm, guest_exists, ours, source = transition.peer] {
    *ours = true;
    guest_exists ? runs_.give_head(vm, Phase::arrived) : handover_.hand_back(vm, source);
  };
  // Only the source's refusal, or a later term, shows that the disk is not on its way to us.
  const auto answer = [ours, done](const Outcome& error) {
    done({error, error && (*ours || !Handover::is_final(*error))});
  };
  handover_.acquire(vm, {Handover::Blocks::may_be_anywhere, timeout, transition.switch_id, transition.from},
                    take_or_return, answer);
}

void Phases::finish_restore(VmId vm, const CheckpointId& checkpoint, bool was_running) {
  const Replica& replica = replication_.at(vm).replica;
  const VmRecord* record = catalog_.vm(vm);
  if (record == nullptr || record->term.primary != catalog_.self() || !replica.is_current() ||
      replica.latest().checkpoint()->id != checkpoint)
    fail("the VM has changed meanwhile. Try again.");
  runs_.set_transition(vm, {Phase::arriving, was_running, MachineId::none, 0, {}});
  runs_.give_head(vm, Phase::arrived);
}

}  // namespace vmroam
