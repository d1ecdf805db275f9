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
  extents.visit_newer(surely_held_through, kEverywhere, [&](const Extent& extent) {
    if (!has_data(extent.value)) return;
    for (const SectorRange& range : not_held(machines, {extent.value, extent.range})) bytes += range.bytes();
  });
  return bytes;
}

void LargestGaps::add(SectorRange range) {
  if (range.start > end_) gaps_.push_back({end_, range.start});
  end_ = std::max(end_, range.end);
  if (gaps_.size() > 8 * limit_) drop_smallest();
}

void LargestGaps::drop_smallest() {
  if (gaps_.size() <= limit_) return;
  std::ranges::nth_element(gaps_, gaps_.begin() + static_cast<ptrdiff_t>(limit_), std::greater(),
                           &SectorRange::sectors);
  gaps_.resize(limit_);
}

std::vector<SectorRange> LargestGaps::finish() {
  add({kAddressEnd, kAddressEnd});
  drop_smallest();
  std::ranges::sort(gaps_, {}, &SectorRange::start);
  return std::move(gaps_);
}

std::vector<SectorRange> largest_gaps(const ExtentMap& missing, size_t limit) {
  LargestGaps gaps(limit);
  missing.visit_all([&](const Extent& extent) { gaps.add(extent.range); });
  return gaps.finish();
}

}  // namespace vmroam
