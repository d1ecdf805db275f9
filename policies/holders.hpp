// Who holds which block of a checkpoint, worked out from the machines' reports.
//
// A machine holds what it wrote, all that its complete checkpoint shares with this one, and all of its latest within
// the stretches that it lists. It may hold more. For a checkpoint older than a report, the answer is only a guess.
#pragma once

#include <map>

#include "common/model/records.hpp"

namespace vmroam {

class Holders {
 public:
  // A writer's report may be on its way, or the writer may have been restored from a backup. So to look for a block,
  // assume that it has `all` that it wrote, and to call a block safe, only what it has `reported`.
  enum class OwnWork { all, reported };

  // Works out each machine's claim on `checkpoint`. The checkpoint and the reports must outlive it.
  Holders(const Checkpoint& checkpoint, const std::vector<const Report*>& reports, OwnWork own_work = OwnWork::all);

  // Calls `visit` with each part of `piece` that `machine` holds, in order.
  template <class Visit>
  void visit_held(MachineId machine, const Piece& piece, Visit&& visit) const {
    const auto found = claims_.find(machine);
    const uint64_t reported = found == claims_.end() ? 0 : found->second.latest_through;
    const bool wrote_it =
        piece.version.writer.machine == machine && (own_work_ == OwnWork::all || piece.version.sequence <= reported);
    if (found == claims_.end()) {
      if (wrote_it) visit(piece.range);
      return;
    }
    const Claim& claim = found->second;
    if (piece.version.sequence <= claim.complete_through || (wrote_it && piece.version.sequence > claim.own_after)) {
      visit(piece.range);
    } else if (piece.version.sequence <= claim.latest_through) {
      const std::vector<SectorRange>& have = claim.report->have;
      auto it =
          std::partition_point(have.begin(), have.end(), [&](SectorRange r) { return r.end <= piece.range.start; });
      for (; it != have.end() && it->start < piece.range.end; ++it) visit(it->clipped_to(piece.range));
    }
  }

  // Returns the parts of `piece` that none of `machines` holds.
  std::vector<SectorRange> not_held(const std::vector<MachineId>& machines, const Piece& piece) const;
  // Returns the bytes of data in `extents` that none of `machines` holds.
  uint64_t bytes_not_held(const std::vector<MachineId>& machines, const ExtentMap& extents) const;

 private:
  struct Claim {
    const Report* report;
    uint64_t complete_through;
    uint64_t latest_through;
    uint64_t own_after;
  };

  OwnWork own_work_;
  std::map<MachineId, Claim> claims_;
};

// Finds the `limit` largest gaps between ranges that it is given in order, without keeping those.
class LargestGaps {
 public:
  explicit LargestGaps(size_t limit) : limit_(limit) {}

  void add(SectorRange range);
  // Returns the gaps in order, with the one after the last range.
  std::vector<SectorRange> finish();

 private:
  void drop_smallest();

  const size_t limit_;
  Sector end_ = 0;
  std::vector<SectorRange> gaps_;
};

// Returns what to list as `have` in a report: the `limit` largest gaps between the extents that are missing, in order.
std::vector<SectorRange> largest_gaps(const ExtentMap& missing, size_t limit);

}  // namespace vmroam
