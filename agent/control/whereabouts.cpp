#include "agent/control/whereabouts.hpp"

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
  return result;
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

uint64_t Whereabouts::data_bytes() const { return current ? holders().bytes_not_held({}, current->map) : 0; }

uint64_t Whereabouts::bytes_missing_on(MachineId machine) const {
  if (!current) return 0;
  return machine == self ? lacking.bytes() : holders().bytes_not_held({machine}, current->map);
}

uint64_t Whereabouts::bytes_only_on(MachineId machine) const {
  if (!current) return 0;
  std::vector<MachineId> others;
  for (const Member& member : machines) {
    if (member.id != machine && member.id != self) others.push_back(member.id);
  }
  const Holders known = holders();
  const uint64_t lacking_elsewhere = known.bytes_not_held(others, lacking);
  if (machine == self) return known.bytes_not_held(others, current->map) - lacking_elsewhere;
  others.push_back(machine);
  return lacking_elsewhere - known.bytes_not_held(others, lacking);
}

Whereabouts whereabouts_of(Call& call, VmId vm) {
  const VmRecord record = call.host.record_of(vm);
  return call.loop.call([&] { return gather(call.core, record); });
}

std::vector<Whereabouts> whereabouts_of_all(Call& call) {
  return call.loop.call([&] {
    std::vector<Whereabouts> all;
    for (const VmRecord* record : call.core.catalog.vms()) all.push_back(gather(call.core, *record));
    return all;
  });
}

}  // namespace vmroam
