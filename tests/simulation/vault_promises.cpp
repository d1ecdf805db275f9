// What must hold of a vault throughout, and once the faults have stopped.
#include "agent/api/vault_api.hpp"
#include "agent/api/vault_setup_api.hpp"
#include "agent/status/power_off.hpp"
#include "tests/simulation/vault_scenario.hpp"

namespace vmroam::testing {

// Promise 2, and its exception for a store that lags or lies.
void VaultScenario::check_terms() {
  for (const Machine& machine : fleet_.machines) {
    const VmRecord* record = machine.is_up() ? machine->catalog.vm(kDesk) : nullptr;
    if (record == nullptr) continue;
    const Term& term = record->term;
    if (term.primary == bystander_) bystander_ = MachineId::none;
    const auto [known, is_new] = primaries_.try_emplace(term.rank, term.primary);
    if (is_new && term.primary == vault_.id) {
      ++tally_["parkings on a vault"];
      if (link_of(machine).has_answered_since(rolled_back_at_)) called_safe_.insert(term.base);
      check_store();
    }
    if (known->second == term.primary) continue;
    if (!has_lied_) fail("two machines have won one claim{}", fleet_.describe());
    tally_["double wins"] += split_chains_.emplace(term.rank.takeovers, term.rank.forcer).second ? 1 : 0;
  }
}

// Promise 11.
void VaultScenario::note_promises(Machine& machine) {
  const VaultLink& link = link_of(machine);
  vault_.keys.insert(link.record().keys.begin(), link.record().keys.end());
  if (rolled_back_at_ != Instant() && !link.has_answered_since(rolled_back_at_)) return;
  const VmRecord& record = *machine->catalog.vm(kDesk);
  for (const HeldPoint& point : link.local().held) {
    if (!point.is_safe) continue;
    called_safe_.insert(point.mark.id);
    for (const auto& [id, label] : record.live_labels()) {
      if (!label.is_branch && label.mark.id == point.mark.id && point.is_backup && !link_of(machine).has_news())
        safe_snapshots_.insert(point.mark.id);
    }
  }
  BlockLocations vm = machine->locator.locate(record);
  vm.find_label_data(machine->store);
  const auto has_it = [&](const Report* report) {
    return report->machine != machine.id() && !vm.current->mark().newer_than(report->latest);
  };
  if (vm.current && record.term.primary == machine.id() && !machine->store.is_dirty(kDesk) &&
      std::ranges::none_of(machine->catalog.reports(kDesk), has_it) &&
      dangers_of_power_off(vm, false, Activity::stopped).empty())
    called_safe_.insert(vm.current->id);
}

// A backup that was collected may be on its way again, or be brought back by a late request, and is then not whole.
void VaultScenario::check_backups(const vault::Survey& survey) {
  for (const auto& entry : survey.points) {
    const vault::SurveyedPoint& point = entry.second;
    if (point.is_safe && point.is_lasting) safe_backups_.insert(point.name);
    if (point.is_whole() || !point.has_safe_map || !safe_backups_.contains(point.name)) continue;
    const auto is_its_removal = [&](const ModelStore::Change& change) {
      return change.is_removal && change.name == point.name.path();
    };
    if (std::ranges::none_of(store_.changes(), is_its_removal))
      fail("the backup {} is kept, and has lost blocks{}", point.head.id.sequence, fleet_.describe());
  }
}

void VaultScenario::forget_promises() {
  called_safe_.clear();
  safe_snapshots_.clear();
  safe_backups_.clear();
  checked_ = {};
  rolled_back_at_ = fleet_.world.now();
}

// A removal that was decided before a rollback may take what that has brought back.
void VaultScenario::note_blind_removal() {
  if (std::exchange(seen_changes_, store_.changes().size()) >= store_.changes().size()) return;
  const ModelStore::Change& change = store_.changes().back();
  if (rolled_back_at_ == Instant() || !change.is_removal || change.name.starts_with("log/entry")) return;
  const Machine* author = fleet_.find(change.author);
  if (change.sent < rolled_back_at_ || author == nullptr || !author->is_up() ||
      !link_of(*author).has_answered_since(rolled_back_at_))
    forget_promises();
}

void VaultScenario::check_store() {
  for (Machine& machine : fleet_.machines) {
    if (machine.is_up()) note_promises(machine);
  }
  const std::pair now(store_.changes().size(), called_safe_.size() + safe_snapshots_.size());
  if (is_corrupt_ || std::exchange(checked_, now) == now) return;
  VaultReader reader(fleet_.world, store_, vault_);
  check_backups(reader.survey());
  std::vector<const vault::SurveyedPoint*> whole = reader.survey().best_points();
  std::erase_if(whole, [](const vault::SurveyedPoint* point) { return !point->is_whole(); });
  for (const CheckpointId& id : called_safe_) {
    const auto keeps_it = [&](const vault::SurveyedPoint* point) {
      return point->head.id == id || (!safe_snapshots_.contains(id) && point->head.id.sequence > id.sequence &&
                                      point->head.may_descend_from(id));
    };
    if (std::ranges::none_of(whole, keeps_it)) {
      fail("the {} {}/{} was called safe, and is not whole in the vault{}",
           safe_snapshots_.contains(id) ? "snapshot" : "checkpoint", number(id.writer.machine), id.sequence,
           fleet_.describe());
    }
  }
  if (whole.empty()) return;
  const CheckpointPtr sample = reader.load(*whole[random_.below(whole.size())]);
  const Stamps found = reader.read(*sample, kUsedSectors);
  if (found != contents_of(*sample) || !instants_.contains(found))
    fail("the vault's checkpoint {} is torn{}", sample->id.sequence, fleet_.describe());
  check_memory(reader, *sample);
  ++tally_["vaults checked"];
}

bool VaultScenario::is_lost(VaultReader& reader, const Checkpoint& checkpoint) {
  std::vector<Piece> absent;
  checkpoint.map.visit_all([&](const Extent& extent) {
    for (Sector sector = extent.range.start; sector < extent.range.end; ++sector) {
      if (has_data(extent.value) && reader.read(extent.value, sector).empty())
        append_piece(absent, {extent.value, {sector, sector + 1}});
    }
  });
  std::vector<Piece> nowhere = absent;
  for (const Machine& machine : fleet_.machines) nowhere = machine->store.absent(nowhere);
  // What lies in parts on several machines becomes whole only when they meet.
  const auto has_rest = [&](const Machine& machine) {
    return machine->store.absent(absent).empty() && std::ranges::any_of(machine->store.pins(kDesk), [&](auto& pin) {
             return pin.second->id == checkpoint.id && machine->store.absent({kDesk, pin.second}, kEverywhere).empty();
           });
  };
  if (!absent.empty() && std::ranges::none_of(fleet_.machines, has_rest)) fleet_.network.blocked.clear();
  return !nowhere.empty();
}

// A machine that reads lazily has only the vault's copy of some blocks.
bool VaultScenario::has_store_destroyed_work() {
  if (!is_corrupt_ && rolled_back_at_ == Instant()) return false;
  check_store();
  VaultReader reader(fleet_.world, store_, vault_);
  for (const Machine& machine : fleet_.machines) {
    for (const auto& [name, pinned] : machine->store.pins(kDesk)) {
      const Stamps disk = contents_of(*pinned);
      if ((tips_.contains(disk) || snapshots_.contains(disk) || name.starts_with(kLabelPins)) &&
          is_lost(reader, *pinned))
        return true;
    }
  }
  return false;
}

// Returns what the machine still lacks, or "".
std::string VaultScenario::unsettled(Machine& machine) {
  const Machine& first = fleet_.machines.front();
  const VmRecord& record = *machine->catalog.vm(kDesk);
  const Replica& replica = machine->replication.at(kDesk).replica;
  VaultLink& link = link_of(machine);
  if (record != *first->catalog.vm(kDesk) || link.record() != link_of(first).record()) return "the same records";
  const Mark latest = mark_of(machine->store.pinned(kDesk, kLatestPin));
  if (!replica.is_current() || latest.id != mark_of(first->store.pinned(kDesk, kLatestPin)).id) return "the newest map";
  if (latest.id != mark_of(replica.complete()).id) return "all blocks";
  if (link.has_news() || !machine->vault_uploads.has_all(link, kDesk, latest)) return "all in the vault";
  std::set<Stamps> kept{contents_of(*replica.complete())};
  for (const auto& [id, label] : record.live_labels()) {
    if (!machine->catalog.holders(kDesk, id).contains(machine.id())) return label.name;
    kept.insert(contents_of(*machine->store.pinned(kDesk, label_pin(id))));
  }
  // Promise 6.
  if (!std::ranges::includes(kept, snapshots_)) return "a snapshot";
  return std::ranges::includes(kept, tips_) ? "" : "a branch";
}

void VaultScenario::check_convergence() {
  const Instant began = fleet_.world.now();
  const auto is_unsettled = [&](Machine& machine) { return !unsettled(machine).empty(); };
  for (;; advance(2s)) {
    const auto behind = std::ranges::find_if(fleet_.machines, is_unsettled);
    if (behind == fleet_.machines.end()) break;
    if (fleet_.world.now() - began > 20min)
      fail("the fleet did not converge: {} lacks {}{}", behind->address(), unsettled(*behind), fleet_.describe());
  }
  if (std::exchange(is_corrupt_, false)) forget_promises();
  check_store();
}

// The least of the news and the first collection wait ten minutes, which the machines sleep through.
void VaultScenario::check_silence() {
  if (!random_.percent(25)) return;
  const auto other_requests = [&] {
    uint64_t sum = 0;
    for (const Machine& machine : fleet_.machines)
      sum += store_.counts(machine.id()).requests - store_.counts(machine.id()).polls;
    return sum;
  };
  for (int rounds = 0;; ++rounds) {
    const uint64_t before = other_requests();
    for (Machine& machine : fleet_.machines) machine.loop().sleep_until(fleet_.world.now() + 11min);
    advance(11min + 5s);
    if (other_requests() == before) break;
    if (rounds == 8) fail("the requests never end, though nothing changes{}", fleet_.describe());
  }
  const Machine& machine = any_machine();
  const uint64_t requests = other_requests();
  const uint64_t polls = store_.counts(machine.id()).polls;
  advance(2min);
  if (other_requests() != requests || store_.counts(machine.id()).polls > polls + 2)
    fail("there are more requests than a poll a minute, though nothing changes");
}

// Whatever happened, the VM passes between machines that are never on together, with no force.
void VaultScenario::check_commute() {
  if (fleet_.machines.size() == 3 && random_.percent(50)) {
    Machine& victim = fleet_.machines.back();
    // A claim that a crash has left is undone only by its maker.
    if (victim.id() == bystander_ || (await(resume(victim)), go_down(victim), await(resume(fleet_.machines.front()))))
      remove_machine(victim);
  }
  for (Machine& machine : fleet_.machines) start(machine);
  // A machine that had not heard of a removal may have handed the VM to the removed one. That does take force.
  Machine& first = fleet_.machines.front();
  if (const MachineId primary = first->catalog.vm(kDesk)->term.primary;
      primary != vault_.id && std::ranges::count(fleet_.machines, primary, &Machine::id) == 0) {
    require(force(first), "a takeover from a removed machine");
    ++tally_["takeovers from a removed machine"];
  }
  Machine* from = nullptr;
  for (int round = 0; round < 2; ++round) {
    for (Machine& machine : fleet_.machines) {
      if (from == nullptr && await(resume(machine))) from = &machine;
    }
  }
  if (from == nullptr) fail("no machine can resume the VM{}", fleet_.describe());
  for (Machine& machine : fleet_.machines) {
    if (&machine != from) machine.crash(false);
  }
  part();
  write(*from, {0, random_.between(1, kUsedSectors)}, false);
  go_down(*from);
  Machine& to = another(*from);
  require(resume(to), "a last resume");
  require(read(to, writes_.whole()), "a last read");
  write(to, {0, 1}, false);
  if (random_.percent(50)) require(collect(to), "a last collection");
  go_down(to);
}

void VaultScenario::check_recovery() {
  Identity identity = fleet_.next_identity();
  identity.introductions.clear();
  outcasts_.clear();
  fleet_.machines.clear();
  Machine& heir = fleet_.machines.emplace_back(fleet_.network, identity);
  fleet_.start(heir);
  const Ending joined = begin(heir, [this](const CoreApi& api, Reporter& reporter) {
    VaultSetupApi(api).join(vault_.address, *code_, reporter);
  });
  require(joined, "joining by the recovery code");
  require(resume(heir), "a resume after joining");
  require(read(heir, writes_.whole()), "a read after joining");
  for (const Instant began = fleet_.world.now(); !unsettled(heir).empty(); advance(1s)) {
    if (fleet_.world.now() - began > 5min) fail("a new machine lacks {}{}", unsettled(heir), fleet_.describe());
  }
  VaultReader reader(fleet_.world, store_, vault_);
  for (const HeldPoint& point : link_of(heir).local().held) {
    if (!point.is_backup) continue;
    const vault::SurveyedPoint* found = reader.survey().find({kDesk, point.mark.id});
    if (found == nullptr || !found->has_map || !instants_.contains(reader.read(*reader.load(*found), kUsedSectors)))
      fail("the backup {} cannot be read", point.mark.id.sequence);
    ++tally_["backups read"];
  }
}

}  // namespace vmroam::testing
