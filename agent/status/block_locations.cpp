#include "agent/status/block_locations.hpp"

#include "common/units.hpp"

namespace vmroam {

BlockLocations BlockLocator::locate(const VmRecord& record) const {
  BlockLocations result;
  result.record = record;
  result.name = catalog_.name_of(record.id);
  result.self = catalog_.self();
  for (const Member* machine : catalog_.machines()) {
    result.machines.push_back(*machine);
    result.last_heard[machine->id] = last_heard_.of(machine->id);
    if (machine->id == result.self || mesh_.reachable(machine->id)) result.reachable.insert(machine->id);
  }
  for (const RecordKey& key : catalog_.keys()) {
    if (key.kind == RecordKey::Kind::member) result.names[key.machine] = catalog_.name_of(key.machine);
  }
  for (const Holder& holder : fetcher_.holders()) result.names[holder.id] = holder.name;
  for (const Report* report : fetcher_.reports(record.id)) result.reports.push_back(*report);
  result.maybe_taken_by = last_heard_.may_have_taken(record);
  result.current = store_.current(record.id);
  result.has_newest_map = replication_.at(record.id).replica.is_current();
  MissingBlocks missing_blocks = replication_.at(record.id).replica.latest();
  missing_blocks.move_to(store_, result.current);
  result.missing = missing_blocks.missing();
  if (result.current) result.lost = replication_.lost(record.id, *result.current, result.missing);
  // A newer checkpoint need not have grown out of our own work, unless that was handed over. Its map will show. Nor has
  // one of this term chain that is off the main history.
  const Mark ours = mark_of(result.current);
  const bool is_own_work = store_.wrote(ours.id) && ours.id != record.term.base;
  for (Report& report : result.reports) {
    for (Mark* mark : {&report.latest, &report.complete}) {
      if (mark->newer_than(ours) && mark->term.same_chain(ours.term) && (is_own_work || !mark->belongs_to(record.term)))
        *mark = {};
    }
  }
  for (auto& [id, label] : result.record.labels) label.holders = catalog_.holders(record.id, id);
  add_vaults(result);
  result.label_differences = label_differences_;
  const Pins pins = store_.pins(record.id);
  for (const auto& [id, label] : result.record.live_labels()) {
    const auto has_it = [&result, &holders = label.holders](MachineId replica) {
      return result.is_cache(replica) || holders.contains(replica);
    };
    const CheckpointPtr pinned = store_.pinned(record.id, label_pin(id));
    if (pinned && result.current && !std::ranges::all_of(result.replicas(), has_it))
      result.label_data.push_back({label, pinned});
    if (label.is_branch && mark_of(pinned).id != label.mark.id && !other_tips(pins, id, label).empty())
      result.unseen_branches.push_back(label);
  }
  return result;
}

void BlockLocator::add_vaults(BlockLocations& vm) const {
  if (const VaultLink* parked_on = vaults_.find(vm.record.term.primary)) vm.names[parked_on->id()] = parked_on->name();
  for (VaultLink* link : vaults_.all()) {
    const auto is_user = [&](const Member& machine) { return machine.id != vm.self && link->is_used_by(machine.id); };
    std::string obstacle = obstacle_to_parking(catalog_, *link);
    if (obstacle.empty() && link->trouble()) obstacle = fmt::format("{} cannot be written now", link->name());
    if (obstacle.empty() && std::ranges::none_of(vm.machines, is_user))
      obstacle = fmt::format("no other machine has used {} yet", link->name());
    vm.vaults.push_back({link->id(), obstacle, link->has_news()});
    if (link->is_in_reach()) vm.reachable.insert(link->id());
    const WallTime heard = link->local().heard;
    vm.last_heard[link->id()] = heard != WallTime() ? std::optional(heard) : std::nullopt;
    for (auto& [id, label] : vm.record.labels) {
      if (const HeldPoint* point = link->held(vm.record.id, label.mark.id); point != nullptr && point->is_safe)
        label.holders.insert(link->id());
    }
  }
}

std::vector<MachineId> BlockLocations::replicas() const {
  std::vector<MachineId> ids;
  std::ranges::transform(machines, std::back_inserter(ids), &Member::id);
  std::ranges::transform(vaults, std::back_inserter(ids), &Vault::id);
  return ids;
}

void BlockLocations::find_label_data(const Store& store) {
  absent_label_data = absent_of(data_of_labels([](const LabelData&) { return true; }), store);
  for (LabelData& named : label_data) {
    if (!named.label.holders.empty() || absent_label_data.empty()) continue;
    const PieceSet data = data_beyond(*named.checkpoint, *current);
    const uint64_t absent = absent_of(data, store).bytes();
    named.has_absent_data = absent != 0;
    named.has_data_here = absent < data.bytes();
  }
}

PieceSet BlockLocations::data_of_labels(const WantedLabel& wanted) const {
  std::vector<CheckpointPtr> checkpoints;
  for (const LabelData& named : label_data) {
    if (wanted(named)) checkpoints.push_back(named.checkpoint);
  }
  return checkpoints.empty() ? PieceSet() : label_differences->beyond(std::move(checkpoints), *current);
}

uint64_t BlockLocations::absent_bytes_of_labels(const WantedLabel& wanted) const {
  if (absent_label_data.empty()) return 0;
  uint64_t bytes = absent_label_data.bytes();
  absent_label_data.visit_not_in(data_of_labels(wanted),
                                 [&](const PieceSet::Entry& other) { bytes -= other.range.bytes(); });
  return bytes;
}

namespace {

// Returns how much another machine is not known to have of the snapshots and branches.
uint64_t label_bytes_missing_on(const BlockLocations& vm, MachineId machine) {
  const Report* report = vm.report(machine);
  const CheckpointId complete = report != nullptr ? report->complete.id : CheckpointId();
  const auto lacked = [&](bool extending) {
    return vm.data_of_labels([&](const BlockLocations::LabelData& named) {
      return !named.is_whole_nowhere() && !named.label.holders.contains(machine) &&
             named.checkpoint->extends(complete) == extending;
    });
  };
  PieceSet missing = lacked(false);
  lacked(true).visit_all([&](const PieceSet::Entry& entry) {
    if (entry.space.sequence > complete.sequence) missing.assign(entry.range, {}, entry.space);
  });
  return missing.bytes();
}

}  // namespace

PieceSet damage_in(const Store& store, VmId vm) {
  const std::vector<Piece> damaged = pieces_in(store.damaged());
  PieceSet used;
  if (damaged.empty()) return used;
  Pins pins = store.pins(vm);
  if (const CheckpointPtr current = store.current(vm)) pins[""] = current;
  for (const auto& [name, checkpoint] : pins) {
    for (const Piece& piece : used_by(checkpoint->map, damaged)) used.assign(piece.range, {}, piece.version);
  }
  return used;
}

std::string describe_loss(const BlockLocations& vm) {
  return fmt::format(
      "{1} of {0} is damaged, and no machine has another copy. Reading it fails, and no copy of {0} is complete until "
      "the "
      "guest has overwritten it. To put zeros in its place: vmctl verify {0} --zero-lost",
      vm.name, format_size(bytes_in(vm.lost)));
}

Holders BlockLocations::holders(Holders::OwnWork own_work) const {
  std::vector<const Report*> pointers;
  pointers.reserve(reports.size());
  for (const Report& each : reports) pointers.push_back(&each);
  return {*current, pointers, own_work};
}

const Report* BlockLocations::report(MachineId machine) const {
  const auto found = std::ranges::find(reports, machine, &Report::machine);
  return found == reports.end() ? nullptr : &*found;
}

std::string BlockLocations::name_of(MachineId machine) const {
  return names.contains(machine) ? names.at(machine) : "?";
}

bool BlockLocations::is_cache(MachineId machine) const {
  const auto found = std::ranges::find(machines, machine, &Member::id);
  return found != machines.end() && found->is_cache;
}

Mark BlockLocations::complete_on(MachineId machine) const {
  const Report* theirs = report(machine);
  if (theirs == nullptr || is_cache(machine)) return {};
  return theirs->complete.belongs_to(record.term) || (current && current->descends_from(theirs->complete.id))
             ? theirs->complete
             : Mark{};
}

bool BlockLocations::is_current_on(MachineId machine) const {
  const MachineId primary = record.term.primary;
  return current && has_newest_map && !is_cache(machine) && (machine != primary || reachable.contains(primary)) &&
         ((machine == primary && !is_vault(machine)) || complete_on(machine).id == current->id) &&
         bytes_missing_on(machine) == 0 &&
         (machine == self || holders(Holders::OwnWork::reported).bytes_not_held({machine}, current->map) == 0);
}

uint64_t BlockLocations::bytes_missing_on(MachineId machine) const {
  if (!current) return 0;
  const uint64_t of_current = machine == self ? missing.bytes() : holders().bytes_not_held({machine}, current->map);
  if (is_cache(machine)) return of_current;
  // A label that is whole nowhere may never be, and nobody is behind for that.
  return of_current + (machine == self
                           ? absent_bytes_of_labels([](const LabelData& named) { return !named.is_whole_nowhere(); })
                           : label_bytes_missing_on(*this, machine));
}

uint64_t BlockLocations::bytes_here_and_not_on(const std::vector<MachineId>& others) const {
  if (!current) return 0;
  const Holders known = holders(Holders::OwnWork::reported);
  return known.bytes_not_held(others, current->map) - known.bytes_not_held(others, missing);
}

// A cache never counts as a copy.
uint64_t BlockLocations::bytes_only_on(MachineId machine) const {
  if (!current) return 0;
  std::vector<MachineId> others = replicas();
  std::erase_if(others, [&](MachineId other) { return other == machine || other == self || is_cache(other); });
  const WantedLabel is_only_there = [&](const LabelData& named) {
    return std::ranges::none_of(others, [&](MachineId other) { return named.label.holders.contains(other); }) &&
           (machine == self || named.label.holders.contains(machine));
  };
  uint64_t bytes = absent_bytes_of_labels(is_only_there);
  if (machine == self) return data_of_labels(is_only_there).bytes() - bytes + bytes_here_and_not_on(others);
  // The others count only for what they have reported, and `machine` for all that it may have.
  const Holders sure = holders(Holders::OwnWork::reported);
  const Holders likely = holders();
  missing.visit_all([&](const Extent& extent) {
    for (const SectorRange& range : sure.not_held(others, {extent.value, extent.range}))
      likely.visit_held(machine, {extent.value, range}, [&](SectorRange held) { bytes += held.bytes(); });
  });
  return bytes;
}

}  // namespace vmroam
