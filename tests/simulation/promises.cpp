// What must hold throughout, and once the faults have stopped.
#include "tests/simulation/scenario.hpp"

namespace vmroam::testing {

// Promise 2. One that has been overruled, and has not heard so, writes only a branch.
void Scenario::check_writers() {
  std::vector<TermRank> terms;
  for (const Machine& machine : fleet_.machines) {
    const Run* run = machine.is_up() ? machine->runs.find(kDesk) : nullptr;
    if (run == nullptr) continue;
    if (std::ranges::any_of(terms, [&](const TermRank& other) { return other.same_chain(run->term); }))
      fail("two machines can write at once");
    terms.push_back(run->term);
  }
}

// Promise 4.
void Scenario::check_replicas() {
  for (Machine& machine : fleet_.machines) {
    const bool is_sound = machine.is_up() && !machine.disk.a_sync_has_failed;
    const CheckpointPtr complete = is_sound && machine->replication.find(kDesk) != nullptr
                                       ? machine->replication.at(kDesk).replica.complete()
                                       : nullptr;
    if (!complete) continue;
    if (!model_.was_ever(local_stamps(machine, complete)))
      fail("the complete checkpoint of {} is torn", machine.address());
    ++tally_["checkpoints checked"];
  }
}

// Promise 6: it has each snapshot and branch for which it lists itself.
void Scenario::check_labels_held(Machine& machine, const VmRecord& record) {
  for (const auto& [id, label] : record.live_labels()) {
    if (!machine->catalog.holders(kDesk, id).contains(machine.id())) continue;
    const CheckpointPtr pinned = machine->replication.at(kDesk).labels.find(label.mark.id);
    if (std::ranges::count(local_stamps(machine, pinned), DiskModel::kUnknown) != 0)
      fail("{} is listed for {}, which it lacks{}", machine.address(), label.name, fleet_.describe());
  }
}

// Promise 6, as a machine starts: it was listed as holder only of what it had made durable.
void Scenario::check_report(Machine& machine) {
  const VmRecord* record = machine->catalog.vm(kDesk);
  const Mark promised = promised_[machine.id()];
  if (record != nullptr && !tally_.contains("lost stores")) check_labels_held(machine, *record);
  if (has_been_cache(machine) || record == nullptr || !promised.belongs_to(record->term)) return;
  const CheckpointPtr latest = machine->store.pinned(kDesk, kLatestPin);
  const bool whole = std::ranges::count(local_stamps(machine, latest), DiskModel::kUnknown) == 0;
  const CheckpointPtr complete = machine->store.pinned(kDesk, kCompletePin);
  if (promised.newer_than(mark_of(whole ? latest : complete ? complete : machine->store.pinned(kDesk, kDamagedPin))))
    fail("{} lost a checkpoint that it had reported", machine.address());
}

// A machine keeps its last work as a branch even if a later branch grew out of it, since that one's writer may be lost.
// What the later work overwrote may be gone by then.
bool Scenario::is_superseded(Machine& machine, LabelId id) {
  const auto& labels = machine->catalog.vm(kDesk)->labels;
  const Label& label = labels.at(id);
  return label.is_branch && label.holders.empty() && std::ranges::any_of(labels, [&](const auto& other) {
           const CheckpointPtr later = machine->store.pinned(kDesk, label_pin(other.first));
           return later && later->id != label.mark.id && later->descends_from(label.mark.id);
         });
}

bool Scenario::is_settled(Machine& machine, const std::set<LabelId>& lost_labels) {
  const Node<Directory>& directory = *fleet_.directory;
  const VmRecord* record = machine->catalog.vm(kDesk);
  if (record == nullptr || directory->catalog.vm(kDesk) == nullptr || *record != *directory->catalog.vm(kDesk) ||
      !machine->replication.at(kDesk).replica.is_current() || machine->store.is_dirty(kDesk)) {
    return false;
  }
  const CheckpointId latest = machine->store.pinned(kDesk, kLatestPin)->id;
  if (latest != mark_of(directory->block_maps.latest(kDesk)).id) return false;
  if (machine.id() == fleet_.cache) return true;
  return latest == mark_of(machine->store.pinned(kDesk, kCompletePin)).id &&
         std::ranges::all_of(record->labels, [&](const auto& entry) {
           return entry.second.deleted || machine->catalog.holders(kDesk, entry.first).contains(machine.id()) ||
                  lost_labels.contains(entry.first) || is_superseded(machine, entry.first);
         });
}

// Those of which a lost machine or store, or damage, took some along.
std::set<LabelId> Scenario::find_lost_labels() {
  std::set<LabelId> lost;
  if (!tally_.contains("lost machines") && !tally_.contains("lost stores") && written_.empty()) return lost;
  advance(30s);
  for (const auto& [id, label] : fleet_.machines.front()->catalog.vm(kDesk)->labels) {
    CheckpointPtr checkpoint;
    for (const Machine& machine : fleet_.machines) {
      if (!checkpoint) checkpoint = machine->replication.at(kDesk).labels.find(label.mark.id);
    }
    if (!gather(checkpoint, false)) lost.insert(id);
  }
  return lost;
}

void Scenario::check_convergence() {
  const std::set<LabelId> lost_labels = find_lost_labels();
  const auto settled = [&](Machine& machine) { return is_settled(machine, lost_labels); };
  if (!advance(90s, [&] { return std::ranges::all_of(fleet_.machines, settled); }))
    fail("the fleet did not converge{}", fleet_.describe());
  for (Machine& machine : fleet_.machines) {
    if (machine.id() == fleet_.cache) continue;
    if (local_stamps(machine, machine->store.pinned(kDesk, kCompletePin), false) != model_.expected(model_.whole()))
      fail("{} ended with other data{}", machine.address(), fleet_.describe());
    // Promise 6: each snapshot, and all that a takeover or a restore left behind, is still there.
    std::vector<Stamps> labelled;
    for (const auto& [id, label] : machine->catalog.vm(kDesk)->labels) {
      const CheckpointPtr pinned = machine->store.pinned(kDesk, label_pin(id));
      labelled.push_back(lost_labels.contains(id) ? stamps_anywhere(pinned) : local_stamps(machine, pinned, false));
    }
    for (const Kept& kept : kept_) {
      if (std::ranges::count(labelled, kept.disk) == 0)
        fail("{} lacks a {}{}", machine.address(), kept.is_branch ? "branch" : "snapshot", fleet_.describe());
    }
  }
}

// With another copy in reach, rot is mended though nobody reads it.
void Scenario::check_scrub() {
  Machine& machine = any_machine();
  const auto is_copy = [&](const Machine& other) { return &other != &machine && other.id() != fleet_.cache; };
  if (!random_.percent(25) || machine.id() == fleet_.cache || std::ranges::none_of(fleet_.machines, is_copy)) return;
  const CheckpointPtr complete = machine->store.pinned(kDesk, kCompletePin);
  if (!rot(machine, complete)) return;
  const auto is_mended = [&] {
    std::vector<Placed> placed;
    return place(complete->map, machine->store.content(), model_.whole(), placed) &&
           std::ranges::all_of(placed, [&](const Placed& part) { return stamps_at(machine, part).has_value(); });
  };
  for (int seconds = 0; !is_mended(); advance(1s)) {
    if (++seconds == 90) fail("the scrub of {} did not mend a rotten block", machine.address());
  }
  ++tally_["scrubs"];
}

// Whatever happened, the VM can still go anywhere.
void Scenario::check_last_handover() {
  if (Machine* machine = primary())
    (*machine)->catalog.update(kDesk, [](VmRecord& record) { record.set_reserved(false); });
  advance(12s);
  Machine& last = any_machine();
  const auto outcome = std::make_shared<std::optional<Outcome>>();
  last->handover.acquire(
      kDesk, {}, [] {}, [outcome](const Outcome& error) { outcome->emplace(error); });
  if (!advance(6min, [&] { return outcome->has_value(); })) fail("a last handover never ended");
  if (**outcome) fail("a last handover to {} failed: {}{}", last.address(), (**outcome)->what(), fleet_.describe());
}

}  // namespace vmroam::testing
