#pragma once

#include "policies/holders.hpp"

namespace vmroam {

// The parts of `lacking`, which is of `checkpoint`, that are lost for good: they were damaged on some machine, and no
// other but the `ignored` is known to have them. `damaged_here` may be newer than our own report.
inline std::vector<Piece> lost_blocks(const Checkpoint& checkpoint, const ExtentMap& lacking,
                                      const std::vector<const Report*>& reports, MachineId self,
                                      const std::vector<MachineId>& ignored, const std::vector<Piece>& damaged_here) {
  PieceSet damaged = set_of(used_by(lacking, damaged_here));
  std::vector<MachineId> others;
  for (const Report* report : reports) {
    if (report->machine == self) continue;
    if (std::ranges::count(ignored, report->machine) == 0) others.push_back(report->machine);
    // What was written after its latest is other data than what it speaks of.
    const uint64_t through = checkpoint.descends_from(report->latest.id) ? report->latest.id.sequence : 0;
    for (const SectorRange& range : report->damaged) {
      lacking.visit(range, [&](const Extent& extent) {
        if (extent.value.sequence <= through) damaged.assign(extent.range, {}, extent.value);
      });
    }
  }
  std::vector<Piece> lost;
  const Holders holders(checkpoint, reports);
  for (const Piece& piece : pieces_in(damaged)) {
    for (const SectorRange& range : holders.not_held(others, piece)) lost.push_back({piece.version, range});
  }
  return lost;
}

}  // namespace vmroam
