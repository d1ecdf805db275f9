// Promise 11: what `status` and `sync` would say, against what the machines hold.
#include "agent/status/power_off.hpp"
#include "tests/simulation/scenario.hpp"

namespace vmroam::testing {
namespace {

// It may have gone on to later work, which has overwritten some.
bool holds(Machine& machine, const CheckpointPtr& checkpoint) {
  return std::ranges::any_of(machine->store.pins(kDesk), [&](const auto& pin) {
    return pin.second->descends_from(checkpoint->id) &&
           machine->store.absent({kDesk, pin.second}, kEverywhere, 1).empty();
  });
}

}  // namespace

// Nobody can know of damage, or a change of role, that has not been reported yet.
bool Scenario::knows_truth_about(const Machine& machine, const Machine& other) {
  if (!other.is_awake() || other->replication.find(kDesk) == nullptr || other.loop().has_work_due()) return false;
  const Report* known = machine->catalog.report(kDesk, other.id());
  const Report* latest = other->catalog.report(kDesk, other.id());
  return known != nullptr && latest != nullptr && *known == *latest &&
         other->replication.at(kDesk).replica.is_published() &&
         machine->catalog.is_cache(other.id()) == other->catalog.is_cache(other.id());
}

void Scenario::check_claims(Machine& machine) {
  const auto is_known = [&](const Machine& other) { return knows_truth_about(machine, other); };
  if (!machine.is_awake() || !std::ranges::all_of(fleet_.machines, is_known) ||
      machine->catalog.machines().size() != fleet_.machines.size())
    return;
  BlockLocations vm = machine->locator.locate(*machine->catalog.vm(kDesk));
  vm.find_label_data(machine->store);
  if (!vm.current) return;

  PieceSet only_here;
  vm.current->map.visit_all([&](const Extent& extent) {
    if (has_data(extent.value))
      vm.missing.visit_gaps(extent.range, {}, [&](SectorRange here) { only_here.assign(here, {}, extent.value); });
  });
  const std::vector<Piece> here = pieces_in(only_here);
  for (Machine& other : fleet_.machines) {
    const bool has_all = vm.has_newest_map && !machine->store.is_dirty(kDesk) &&
                         machine->replication.has_all(kDesk, other.id(), vm.current->mark()) &&
                         !vm.is_cache(other.id());
    const bool is_current = vm.is_current_on(other.id());
    const bool has_it = holds(other, vm.current) || other->store.absent({kDesk, vm.current}, kEverywhere, 1).empty();
    if ((has_all || is_current) && !has_it)
      fail("{} says that {} has all, and it has not{}", machine.address(), other.address(), fleet_.describe());
    if (is_current && other.id() == vm.record.term.primary && &other != &machine &&
        !machine->mesh.reachable(other.id()))
      fail("{} says that {} is current, and cannot know{}", machine.address(), other.address(), fleet_.describe());
    tally_["claims checked"] += has_all || is_current ? 1 : 0;
    if (&other == &machine || vm.is_cache(other.id())) continue;
    // Only what the newest work of that history still uses counts.
    for (const auto& [name, later] : other->store.pins(kDesk)) {
      if (later->descends_from(vm.current->id)) only_here = set_of(used_by(later->map, pieces_in(only_here)));
    }
    only_here = set_of(other->store.absent(pieces_in(only_here)));
  }
  Machine* user = fleet_.find(vm.record.term.primary);
  const bool is_in_use = user != nullptr && user != &machine && (*user)->runs.find(kDesk) != nullptr;
  if (!dangers_of_power_off(vm, false, is_in_use ? Activity::attached : Activity::stopped).empty()) return;
  if (is_in_use && vm.has_newest_map) {
    std::vector<Piece> needed = used_by((*user)->store.current(kDesk)->map, here);
    for (const Machine& other : fleet_.machines) {
      if (&other != &machine && (&other == user || vm.reachable.contains(other.id())))
        needed = other->store.absent(needed);
    }
    if (!needed.empty())
      fail("{} says that it is safe, and {} runs on its blocks{}", machine.address(), user->address(),
           fleet_.describe());
  }
  if (!only_here.empty())
    fail("{} says that it is safe, and has {} bytes that no other has{}", machine.address(), only_here.bytes(),
         fleet_.describe());
  ++tally_["claims checked"];
}

// Promise 1: a read of a damaged block waits for a holder, and fails only if there is none.
void Scenario::check_failed_read(Machine& machine, SectorRange range) {
  const std::vector<Piece> absent = machine->store.absent({kDesk, machine->store.current(kDesk)}, range);
  for (Machine& other : fleet_.machines) {
    const CheckpointPtr complete =
        knows_truth_about(machine, other) ? other->replication.at(kDesk).replica.complete() : nullptr;
    if (&other != &machine && complete && machine->store.current(kDesk)->extends(complete->id) &&
        bytes_in(used_by(complete->map, absent)) == bytes_in(absent))
      fail("a read failed, though {} has its blocks", other.address());
  }
  ++tally_["failed reads"];
}

}  // namespace vmroam::testing
