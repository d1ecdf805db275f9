#include "agent/replication/lost_blocks.hpp"

#include "policies/holders.hpp"

namespace vmroam {

uint64_t unreported_before(const Services& services, VmId vm, const Checkpoint& checkpoint, const Member& machine) {
  const Catalog& catalog = services.catalog;
  if (machine.id == catalog.self() || machine.is_cache || services.mesh.reachable(machine.id)) return 0;
  for (const auto& [id, label] : catalog.vm(vm)->labels) {
    if (label.mark.id == checkpoint.id && catalog.holders(vm, id).contains(machine.id)) return UINT64_MAX;
  }
  return checkpoint.manifest->rewritten_at;
}

std::vector<Piece> lost_blocks(const Services& services, VmId vm, const Checkpoint& checkpoint,
                               const ExtentMap& missing, const std::vector<MachineId>& ignored) {
  if (missing.empty() || services.catalog.vm(vm) == nullptr) return {};
  const std::vector<const Report*> reports = services.fetcher.reports(vm);
  PieceSet damaged = set_of(used_by(missing, pieces_in(services.store.damaged())));
  std::vector<MachineId> others;
  for (const Report* report : reports) {
    if (report->machine == services.catalog.self()) continue;
    if (std::ranges::count(ignored, report->machine) == 0) others.push_back(report->machine);
    // What was written after its latest is other data than what it speaks of.
    const uint64_t through = checkpoint.descends_from(report->latest.id) ? report->latest.id.sequence : 0;
    for (const SectorRange& range : report->damaged) {
      missing.visit(range, [&](const Extent& extent) {
        if (extent.value.sequence <= through) damaged.assign(extent.range, {}, extent.value);
      });
    }
  }
  if (damaged.empty()) return {};

  std::vector<Piece> lost;
  const Holders holders(checkpoint, reports);
  uint64_t doubtful_before = 0;
  for (const Member* machine : services.catalog.machines())
    doubtful_before = std::max(doubtful_before, unreported_before(services, vm, checkpoint, *machine));
  for (const Piece& piece : pieces_in(damaged)) {
    if (piece.version.sequence < doubtful_before) continue;
    for (const SectorRange& range : holders.not_held(others, piece)) lost.push_back({piece.version, range});
  }
  return lost;
}

}  // namespace vmroam
