#include "policies/holders.hpp"

namespace vmroam {
namespace {

// The sequence up to which `theirs` has the same history as `checkpoint`, as far as we can tell.
uint64_t shared_through(const Checkpoint& checkpoint, const Mark& theirs) {
  if (checkpoint.extends(theirs.id)) return theirs.id.sequence;
  return theirs.term.same_chain(checkpoint.manifest->term) && theirs.newer_than(checkpoint.mark()) ? theirs.id.sequence
                                                                                                   : 0;
}

}  // namespace

Holders::Holders(const Checkpoint& checkpoint, const std::vector<const Report*>& reports, OwnWork own_work)
    : own_work_(own_work) {
  for (const Report* report : reports) {
    claims_[report->machine] = {report, shared_through(checkpoint, report->complete),
                                shared_through(checkpoint, report->latest), report->own_after};
    // A restore brings back old versions, which their writer may have dropped long ago.
    Claim& claim = claims_[report->machine];
    if (const uint64_t rewritten_at = checkpoint.manifest->rewritten_at;
        rewritten_at != 0 && claim.latest_through == 0) {
      claim.own_after = std::max(claim.own_after, rewritten_at - 1);
    }
  }
}

std::vector<SectorRange> Holders::not_held(const std::vector<MachineId>& machines, const Piece& piece) const {
  std::vector<SectorRange> open{piece.range};
  for (const MachineId machine : machines) {
    if (open.empty()) break;
    for (SectorRange rest : std::exchange(open, {})) {
      visit_held(machine, {piece.version, rest}, [&, start = &rest.start](SectorRange held) {
        if (held.start > *start) open.push_back({*start, held.start});
        *start = held.end;
      });
      if (!rest.empty()) open.push_back(rest);
    }
  }
  return open;
}

uint64_t Holders::bytes_not_held(const std::vector<MachineId>& machines, const ExtentMap& extents) const {
  uint64_t surely_held_through = 0;
  for (const MachineId machine : machines) {
    if (claims_.contains(machine))
      surely_held_through = std::max(surely_held_through, claims_.at(machine).complete_through);
  }
  uint64_t bytes = 0;
  extents.visit_all([&](const Extent& extent) {
    if (!has_data(extent.value) || extent.value.sequence <= surely_held_through) return;
    for (const SectorRange& range : not_held(machines, {extent.value, extent.range})) bytes += range.bytes();
  });
  return bytes;
}

std::vector<SectorRange> largest_gaps(const ExtentMap& missing, size_t limit) {
  std::vector<SectorRange> gaps;
  const auto drop_smallest = [&] {
    if (gaps.size() <= limit) return;
    std::ranges::nth_element(gaps, gaps.begin() + static_cast<ptrdiff_t>(limit), std::greater(), &SectorRange::sectors);
    gaps.resize(limit);
  };
  missing.visit_gaps(kEverywhere, {}, [&](SectorRange gap) {
    gaps.push_back(gap);
    if (gaps.size() > 8 * limit) drop_smallest();
  });
  drop_smallest();
  std::ranges::sort(gaps, {}, &SectorRange::start);
  return gaps;
}

}  // namespace vmroam
