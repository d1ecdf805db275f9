#include "agent/control/whereabouts.hpp"

#include <nlohmann/json.hpp>

#include "common/units.hpp"

namespace vmroam {
namespace {

Whereabouts gather(Core& core, const VmRecord& record) {
  Whereabouts result;
  result.record = record;
  result.name = core.catalog.name_of(record.id);
  result.self = core.catalog.self();
  for (const Member* machine : core.catalog.machines()) {
    result.machines.push_back(*machine);
    if (machine->id == result.self || core.mesh.reachable(machine->id)) result.reachable.insert(machine->id);
  }
  for (const RecordKey& key : core.catalog.keys()) {
    if (key.kind == RecordKey::Kind::member) result.names[key.machine] = core.catalog.name_of(key.machine);
  }
  for (const Report* report : core.catalog.reports(record.id)) result.reports.push_back(*report);
  result.current = core.store.current(record.id);
  Shortfall shortfall = core.replication.at(record.id).replica.latest();
  shortfall.move_to(core.store, result.current);
  result.lacking = shortfall.lacking();
  for (auto& [id, label] : result.record.labels) label.holders = core.catalog.holders(record.id, id);
  for (const auto& [id, label] : result.record.live_labels()) {
    const auto has_it = [&holders = label.holders](const Member& machine) {
      return machine.is_cache || holders.contains(machine.id);
    };
    const CheckpointPtr pinned = core.store.pinned(record.id, label_pin(id));
    if (pinned && result.current && !std::ranges::all_of(result.machines, has_it))
      result.extras.push_back({label, pinned, {}, {}});
  }
  return result;
}

void find_extra_data(Store& store, Whereabouts& vm) {
  for (Whereabouts::Extra& extra : vm.extras) {
    extra.checkpoint->map.visit_unshared(vm.current->map, [&](const Extent& extent) {
      if (!has_data(extent.value)) return;
      SectorRange rest = extent.range;
      vm.current->map.visit(extent.range, [&](const Extent& now) {
        if (now.value != extent.value) return;
        if (now.range.start > rest.start) extra.pieces.push_back({extent.value, {rest.start, now.range.start}});
        rest.start = now.range.end;
      });
      if (!rest.empty()) extra.pieces.push_back({extent.value, rest});
    });
    extra.absent = store.absent(extra.pieces);
  }
}

// Adds what `machine` is not known to have of a snapshot or branch.
void add_lacking(const Whereabouts& vm, const Whereabouts::Extra& extra, MachineId machine, PieceSet& set) {
  if (machine != vm.self && extra.label.holders.contains(machine)) return;
  const Report* report = vm.report(machine);
  const uint64_t shared = machine != vm.self && report != nullptr && extra.checkpoint->extends(report->complete.id)
                              ? report->complete.id.sequence
                              : 0;
  for (const Piece& piece : machine == vm.self ? extra.absent : extra.pieces) {
    if (piece.version.sequence > shared) set.assign(piece.range, {}, piece.version);
  }
}

}  // namespace

Holders Whereabouts::holders() const {
  std::vector<const Report*> pointers;
  pointers.reserve(reports.size());
  for (const Report& each : reports) pointers.push_back(&each);
  return {*current, pointers};
}

const Report* Whereabouts::report(MachineId machine) const {
  const auto found = std::ranges::find(reports, machine, &Report::machine);
  return found == reports.end() ? nullptr : &*found;
}

std::string Whereabouts::name_of(MachineId machine) const { return names.contains(machine) ? names.at(machine) : "?"; }

bool Whereabouts::is_cache(MachineId machine) const {
  const auto found = std::ranges::find(machines, machine, &Member::id);
  return found != machines.end() && found->is_cache;
}

uint64_t Whereabouts::bytes_missing_on(MachineId machine) const {
  if (!current) return 0;
  PieceSet of_labels;
  for (const Extra& extra : extras) {
    if (!is_cache(machine)) add_lacking(*this, extra, machine, of_labels);
  }
  return of_labels.bytes() + (machine == self ? lacking.bytes() : holders().bytes_not_held({machine}, current->map));
}

// A cache never counts as a copy.
uint64_t Whereabouts::bytes_only_on(MachineId machine) const {
  if (!current) return 0;
  std::vector<MachineId> others;
  for (const Member& member : machines) {
    if (member.id != machine && member.id != self && !member.is_cache) others.push_back(member.id);
  }
  PieceSet of_labels;
  for (const Extra& extra : extras) {
    if (std::ranges::any_of(others, [&](MachineId other) { return extra.label.holders.contains(other); })) continue;
    if (machine != self && !extra.label.holders.contains(machine)) continue;
    PieceSet only;
    for (const Piece& piece : machine == self ? extra.pieces : extra.absent)
      only.assign(piece.range, {}, piece.version);
    for (const Piece& piece : machine == self ? extra.absent : std::vector<Piece>())
      only.erase(piece.range, piece.version);
    for (const Piece& piece : pieces_in(only)) of_labels.assign(piece.range, {}, piece.version);
  }
  const Holders known = holders();
  const uint64_t lacking_elsewhere = known.bytes_not_held(others, lacking);
  if (machine == self) return of_labels.bytes() + known.bytes_not_held(others, current->map) - lacking_elsewhere;
  others.push_back(machine);
  return of_labels.bytes() + lacking_elsewhere - known.bytes_not_held(others, lacking);
}

Json describe_labels(const Whereabouts& vm, bool branches) {
  Json list = Json::array();
  for (const auto& [id, label] : vm.record.live_labels()) {
    if (label.is_branch != branches) continue;
    Json holders = Json::array();
    for (const Member& machine : vm.machines) {
      if (label.holders.contains(machine.id)) holders.push_back(machine.name);
    }
    list.push_back({{"name", label.name},
                    {"time", format_time(label.mark.time)},
                    {"machine", vm.name_of(label.mark.id.writer.machine)},
                    {"holders", holders}});
  }
  return list;
}

Json describe_ranges(const PieceSet& pieces, const CheckpointPtr& checkpoint) {
  RangeSet ranges;
  pieces.visit_all([&](const PieceSet::Entry& entry) { ranges.assign(entry.range); });
  const std::vector<Volume> volumes = checkpoint ? checkpoint->layout().volumes : std::vector<Volume>();
  Json list = Json::array();
  ranges.visit_all([&](const RangeSet::Entry& entry) {
    const auto volume = std::ranges::find(volumes, entry.range.start / kVolumeSectors, &Volume::slot);
    list.push_back({{"disk", volume == volumes.end() ? "a snapshot's" : volume->name},
                    {"offset", entry.range.start % kVolumeSectors * kSectorBytes},
                    {"length", entry.range.bytes()}});
    return list.size() < 1000;
  });
  return list;
}

Whereabouts whereabouts_of(Call& call, VmId vm) {
  const VmRecord record = call.host.record_of(vm);
  Whereabouts result = call.loop.call([&] { return gather(call.core, record); });
  find_extra_data(call.core.store, result);
  return result;
}

std::vector<Whereabouts> whereabouts_of_all(Call& call) {
  std::vector<Whereabouts> all;
  call.loop.call([&] {
    for (const VmRecord* record : call.core.catalog.vms()) all.push_back(gather(call.core, *record));
  });
  for (Whereabouts& vm : all) find_extra_data(call.core.store, vm);
  return all;
}

}  // namespace vmroam
