// What breaks.
#include "tests/simulation/scenario.hpp"

namespace vmroam::testing {
namespace {

constexpr Duration kLongestSleep = 12s;

}  // namespace

void Scenario::crash(Machine& machine) {
  if (!machine.is_up()) return;
  const bool cut = random_.percent(50);
  const bool kept_page_cache = !cut && !machine.disk.a_sync_has_failed;
  ++tally_[cut ? "power cuts" : "crashes"];
  tally_["failed syncs"] += machine.disk.a_sync_has_failed ? 1 : 0;
  const ReplicatedVm* vm = machine->replication.find(kDesk);
  promised_[machine.id()] = vm != nullptr ? vm->replica.report().complete : Mark{};
  machine.crash(cut);
  if (last_writer_ != &machine) return;

  // Promise 3. We look at once, since the model must know where to go on from.
  start(machine);
  const CheckpointPtr latest = machine->store.pinned(kDesk, kLatestPin);
  if (!kept_page_cache && machine->catalog.vm(kDesk)->term.primary == machine.id() &&
      !machine->replication.at(kDesk).replica.is_current()) {
    // Nothing of its term had been flushed, not even the map that it began from, which it fetches again.
    last_writer_ = nullptr;
    return model_.lose_unflushed();
  }
  // A cache may have evicted what it wrote.
  const std::optional<Stamps> gathered = has_been_cache(machine) ? gather(latest) : std::nullopt;
  model_.recover(gathered ? *gathered : local_stamps(machine, latest), kept_page_cache);
  if (random_.percent(50)) machine.crash(false);
}

void Scenario::start(Machine& machine) {
  machine.disk.restart();
  if (const Outcome error = attempt([&] { fleet_.start(machine); })) {
    if (!machine.disk.capacity_bytes) throw Error(*error);
    mend_disk(machine);
    fleet_.start(machine);
  }
  check_report(machine);
}

void Scenario::start_all() {
  if (!fleet_.directory->is_up()) fleet_.directory->start();
  for (Machine& machine : fleet_.machines) {
    if (machine.disk.a_sync_has_failed) crash(machine);
    if (!machine.is_up()) start(machine);
  }
}

// Either the agent sees it coming, or somebody else takes the last bytes.
void Scenario::fill_disk(Machine& machine) {
  if (random_.percent(40)) {
    machine.disk.reported_free_bytes = 0;
  } else {
    machine.disk.capacity_bytes = machine.disk.used_bytes() + random_.below(64 * kKiB);
  }
  ++tally_["full disks"];
}

void Scenario::mend_disk(Machine& machine) {
  if (!machine.disk.is_dead()) machine.disk.restart();
  machine.disk.fail_next_sync = false;
  machine.disk.reported_free_bytes.reset();
  machine.disk.capacity_bytes.reset();
}

void Scenario::sleep(Machine& machine) {
  if (!machine.is_up()) return;
  machine.loop().sleep_until(fleet_.world.now() + Duration(random_.below(kLongestSleep.count())));
  ++tally_["sleeps"];
}

void Scenario::jump_clock(Machine& machine) {
  if (!machine.is_up()) return;
  const Duration reach = random_.percent(50) ? 1min : 24h * 3650;
  machine.loop().clock_error = Duration(random_.below(2 * reach.count())) - reach;
  ++tally_["clock jumps"];
}

// Whatever only it had is gone for good. The user removes it, or starts it with what is left, and forces a takeover if
// anything is missed.
void Scenario::lose(Machine& victim, Loss loss) {
  start_all();
  const auto successor = std::ranges::find_if(fleet_.machines, [&](const Machine& machine) {
    if (&machine == &victim || machine.id() == fleet_.cache || !is_on_main(machine)) return false;
    return machine->replication.at(kDesk).replica.durable_complete() != nullptr;
  });
  if (successor == fleet_.machines.end() || (loss == Loss::machine && fleet_.machines.size() == 2)) return;
  if ((loss == Loss::time || loss == Loss::uniqueness) && !backups_.contains(victim.id())) return;

  std::erase_if(kept_, [&](const Kept& kept) {
    return std::ranges::none_of(fleet_.machines, [&](Machine& machine) {
      const VmRecord* record = machine->catalog.vm(kDesk);
      if (&machine == &victim || machine.id() == fleet_.cache || record == nullptr) return false;
      return std::ranges::any_of(record->labels, [&](const auto& entry) {
        return !kept.is_branch && !entry.second.is_branch && entry.second.holders.contains(machine.id()) &&
               local_stamps(machine, machine->store.pinned(kDesk, label_pin(entry.first))) == kept.disk;
      });
    });
  });
  crash(victim);
  victim.crash(true);
  if (last_writer_ == &victim) last_writer_ = nullptr;
  const Network::Faults faults = fleet_.network.faults;
  if (loss == Loss::machine) remove_machine(victim, *successor);
  if (loss == Loss::store) wipe_store(victim);
  if (loss == Loss::segment) lose_segment(victim);
  if (loss == Loss::time) restore_backup(victim);
  if (loss == Loss::uniqueness) clone_folder(victim);
  newest_term_ = (*successor)->catalog.vm(kDesk)->term;
  modelled_chain_ = newest_term_.rank;
  Machine* owner = primary();
  if (owner == nullptr || !(*owner)->replication.at(kDesk).replica.is_current() ||
      gather((*owner)->store.current(kDesk), false) != model_.expected(model_.whole())) {
    const size_t kept = kept_.size();
    for (int tries = 0; !force(*successor); advance(2s)) {
      if (++tries == 10) fail("no takeover is possible after a machine was lost{}", fleet_.describe());
    }
    kept_.resize(kept);
    branched_at_ = model_.expected(model_.whole());
  }
  fleet_.network.faults = faults;
}

void Scenario::remove_machine(Machine& victim, Machine& successor) {
  const MachineId lost = victim.id();
  fleet_.machines.remove_if([&](const Machine& machine) { return machine.id() == lost; });
  ++tally_["lost machines"];
  stop_faults();
  // It may not have heard of the lost one yet.
  advance(30s, [&] { return successor->catalog.knows(lost); });
  successor->catalog.remove(lost);
  advance(10s);
  // A directory whose founder was lost before it had introduced it is lost too.
  const Node<Directory>& directory = *fleet_.directory;
  if (directory.identity.self.directory_on == lost &&
      (!successor->catalog.knows(directory.id()) || !directory->catalog.knows(successor.id())))
    fleet_.replace_directory(successor);
}

void Scenario::wipe_store(Machine& victim) {
  mend_disk(victim);
  for (const std::string& name : victim.disk.list("/data/store")) victim.disk.remove("/data/store/" + name);
  victim.disk.sync_directory("/data/store");
  promised_.erase(victim.id());
  ++tally_["lost stores"];
  stop_faults();
  advance(10s);
}

void Scenario::lose_directory(Machine& founder) {
  // A machine that has met no other yet has only the old directory's address.
  start_all();
  const auto knows_all = [&](const Machine& machine) {
    return machine->catalog.machines().size() >= fleet_.machines.size();
  };
  if (founder.disk.is_dead() || !std::ranges::all_of(fleet_.machines, knows_all)) return;
  mend_disk(founder);
  backups_.clear();  // they know only the old one
  if (on(founder, [&] { fleet_.replace_directory(founder); })) ++tally_["lost directories"];
}

void Scenario::stop_faults() {
  fleet_.network.faults = {};
  fleet_.network.blocked.clear();
  for (Machine& machine : fleet_.machines) {
    mend_disk(machine);
    if (machine.disk.is_dead()) crash(machine);
  }
  start_all();
  advance(kLongestSleep, [&] { return std::ranges::all_of(fleet_.machines, &Machine::is_awake); });
  for (Machine& machine : fleet_.machines) {
    for (const Machine& peer : fleet_.machines) machine->links.set(peer.id(), {});
  }
}

}  // namespace vmroam::testing
