// Data folders that are restored from a backup, or copied to another machine.
#include "tests/simulation/scenario.hpp"

namespace vmroam::testing {

void Scenario::back_up(Machine& machine) {
  // An older one would know only a directory, which may have been lost by then.
  if (!machine.is_awake() || machine.disk.a_sync_has_failed ||
      machine->catalog.machines().size() < fleet_.machines.size())
    return;
  remember_contents(machine);
  backups_[machine.id()] = machine.disk.back_up();
}

// If the machine takes itself for the primary. Returns what its disk then is.
std::optional<DiskModel::Stamps> Scenario::work_alone(Machine& machine) {
  // As a resume does, it first goes on from work that a takeover has passed over.
  machine->fast_forward.attempt_now(kDesk);
  const VmRecord* record = machine->catalog.vm(kDesk);
  if (record == nullptr || record->term.primary != machine.id() || !machine->replication.at(kDesk).replica.is_current())
    return std::nullopt;
  const Stamps begun = local_stamps(machine, machine->store.current(kDesk), false);
  if (std::ranges::count(begun, DiskModel::kUnknown) != 0 || random_.percent(20)) return std::nullopt;
  model_.jump_to(begun);
  if (machine->runs.find(kDesk) == nullptr) machine->runs.begin(kDesk, RunKind::attached);
  const std::shared_ptr<VmDisk> disk = machine->runs.find(kDesk)->disks.at(0);
  // Either side may come to have the more checkpoints.
  for (uint64_t count = random_.between(1, random_.percent(50) ? 3 : 60); count > 0; --count) {
    write(machine, *disk, any_range(), false);
    perform(machine, [&](const Handover::Done& done) {
      machine->replication.at(kDesk).replica.checkpoint([done](const Outcome& error, const Mark&) { done(error); });
    });
  }
  if (random_.percent(50)) machine->runs.end(kDesk);
  ++tally_["forks"];
  return model_.expected(model_.whole());
}

// Starts a machine with an old or copied folder, and works there before it meets the others. Returns the disks that
// must survive: that work, and the others' if one of them has it whole.
std::vector<DiskModel::Stamps> Scenario::fork_history(Machine& machine) {
  fleet_.isolate(machine);
  advance(10s);
  std::vector<Stamps> sides;
  const Stamps week = model_.expected(model_.whole());
  for (Machine& other : fleet_.machines) {
    const ReplicatedVm* vm = &other != &machine && !has_been_cache(other) ? other->replication.find(kDesk) : nullptr;
    if (vm != nullptr && local_stamps(other, vm->replica.complete(), false) == week) sides = {week};
  }
  fleet_.start(machine);
  advance(1s);
  // The backup may be of that very instant, or of a later one that got no further.
  const CheckpointPtr restored = machine->store.current(kDesk);
  for (Machine& other : fleet_.machines) {
    const CheckpointPtr theirs = &other != &machine ? other->store.pinned(kDesk, kCompletePin) : nullptr;
    if (restored && theirs && restored->descends_from(theirs->id) && local_stamps(other, theirs) == week) sides.clear();
  }
  if (const std::optional<Stamps> today = work_alone(machine)) sides.push_back(*today);
  fleet_.network.blocked.clear();
  return sides;
}

// One side goes on, and the other must be a branch.
void Scenario::await_one_history(const std::vector<Stamps>& sides) {
  for (int step = 0; step < 100; ++step) {
    advance(300ms);
    check_claims(any_machine());
  }
  is_forked_ = false;
  check_writers();
  newest_term_ = fleet_.machines.front()->catalog.vm(kDesk)->term;
  modelled_chain_ = newest_term_.rank;
  for (const Machine& machine : fleet_.machines) {
    if (machine->catalog.vm(kDesk)->term != newest_term_) fail("two terms go on side by side{}", fleet_.describe());
  }

  last_writer_ = writer();
  const std::optional<Stamps> main = primary() != nullptr ? gather((*primary())->store.current(kDesk)) : std::nullopt;
  for (const Stamps& side : sides) {
    if (main && side != *main && side != branched_at_) kept_.push_back({side, true});
  }
  if (!main || !model_.was_ever(*main)) return;
  std::erase_if(kept_, [&](const Kept& kept) { return kept.is_branch && kept.disk == *main; });
  model_.jump_to(*main);
}

// The machine goes back in time, and is used before it meets the others. What it was becomes the backup, as when two
// laptops with one key are used in turns.
void Scenario::restore_backup(Machine& victim) {
  mend_disk(victim);
  const MemoryFileSystem::Backup backup = std::exchange(backups_.at(victim.id()), victim.disk.back_up());
  promised_.erase(victim.id());
  ++tally_["lost stores"];
  ++tally_["restored backups"];
  is_forked_ = true;
  model_.jump_to(model_.expected(model_.whole()));
  stop_faults();
  victim.crash(false);
  victim.disk.restore(backup);
  await_one_history(fork_history(victim));
}

// A new laptop gets a copy of the folder, and is used. Then both are on, until the new one joins under its own key.
void Scenario::clone_folder(Machine& original) {
  ++tally_["cloned folders"];
  is_forked_ = true;
  model_.jump_to(model_.expected(model_.whole()));
  stop_faults();
  const Identity newcomer = fleet_.next_identity();
  Identity copied = original.identity;
  copied.self.addresses = newcomer.self.addresses;
  Machine duplicate(fleet_.network, copied);
  duplicate.disk.restore(backups_.at(original.id()));
  const std::vector<Stamps> sides = fork_history(duplicate);

  const auto is_told = [](const Machine& machine) { return !machine->mesh.routes().duplicate_key_trouble().empty(); };
  if (!advance(30s, [&] { return is_told(original) && is_told(duplicate); }))
    fail("{} and its copy are not told that they share a key", original.address());
  advance(Duration(random_.below(20'000'000)));
  if (!duplicate.surprises.empty()) fail("on a copy of {}: {}", original.address(), duplicate.surprises.front());

  if (duplicate->runs.find(kDesk) != nullptr) duplicate->runs.end(kDesk);
  remember_contents(duplicate);
  duplicate.crash(false);
  if (has_been_cache(original)) former_caches_.insert(newcomer.self.id);
  fleet_.join_again(newcomer, duplicate.disk.back_up());
  advance(kDuplicateKeyMemory);
  await_one_history(sides);
}

}  // namespace vmroam::testing
