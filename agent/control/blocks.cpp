// `vmctl blocks`: who wrote and who holds each part of a disk.
#include <bitset>
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/describe.hpp"
#include "agent/control/points.hpp"

namespace vmroam::commands {
namespace {

// Which replicas hold a range: bit N stands for the Nth.
constexpr size_t kMaxHolders = kMaxMachines + kMaxVaults;
using HolderBits = std::bitset<kMaxHolders>;

// Calls `visit` with each stretch of `extent` whose holders are the same.
template <class Visit>
void split_by_holders(const BlockLocations& vm, const std::vector<MachineId>& replicas, const Holders& holders,
                      const Extent& extent, Visit&& visit) {
  std::map<Sector, HolderBits> flips{{extent.range.end, 0}};
  for (size_t index = 0; index < std::min(replicas.size(), kMaxHolders); ++index) {
    const auto held = [&](SectorRange range) {
      flips[range.start].flip(index);
      flips[range.end].flip(index);
    };
    if (replicas[index] == vm.self) {
      vm.missing.visit_gaps(extent.range, {}, held);
    } else {
      holders.visit_held(replicas[index], {extent.value, extent.range}, held);
    }
  }
  Sector start = extent.range.start;
  HolderBits bits = 0;
  for (const auto& [sector, flip] : flips) {
    if (sector > start) visit(SectorRange{start, sector}, bits);
    start = sector;
    bits ^= flip;
  }
}

}  // namespace

Json blocks(Call& call) {
  const BlockLocations vm = call.status.locate(call.vm());
  if (!vm.current)
    fail(Failure::unreachable, "the map of {} has not arrived. Switch on a machine that has it.", vm.name);
  const Volume& disk = chosen_disk(call, vm.current->layout());
  const uint64_t offset = std::min(call.number("offset"), disk.size_bytes);
  const uint64_t end = offset + std::min(call.number("length", UINT64_MAX), disk.size_bytes - offset);
  const Sector base = disk.range().start;

  struct Stretch {
    SectorRange range;
    MachineId owner;
    HolderBits holders;
  };
  std::vector<Stretch> stretches;
  const Holders holders = vm.holders();
  const std::vector<MachineId> replicas = vm.replicas();
  vm.current->map.visit({base + offset / kSectorBytes, end > offset ? base + sectors_for(end) : 0},
                        [&](const Extent& extent) {
                          if (!has_data(extent.value)) return;
                          split_by_holders(vm, replicas, holders, extent, [&](SectorRange range, HolderBits bits) {
                            const MachineId owner = extent.value.writer.machine;
                            if (!stretches.empty() && stretches.back().range.end == range.start &&
                                stretches.back().owner == owner && stretches.back().holders == bits) {
                              stretches.back().range.end = range.end;
                            } else {
                              stretches.push_back({range, owner, bits});
                            }
                          });
                        });

  Json result = {{"name", vm.name},
                 {"disk", disk.name},
                 {"offset", offset},
                 {"length", end - offset},
                 {"machine", vm.name_of(vm.self)},
                 {"machines", Json::array()},
                 {"ranges", Json::array()}};
  for (const MachineId replica : replicas) result["machines"].push_back(vm.name_of(replica));
  for (const Stretch& stretch : stretches) {
    Json names = Json::array();
    for (size_t index = 0; index < std::min(replicas.size(), kMaxHolders); ++index) {
      if (stretch.holders[index]) names.push_back(vm.name_of(replicas[index]));
    }
    result["ranges"].push_back({{"offset", (stretch.range.start - base) * kSectorBytes},
                                {"length", stretch.range.bytes()},
                                {"owner", vm.name_of(stretch.owner)},
                                {"holders", names}});
  }
  return result;
}

}  // namespace vmroam::commands
