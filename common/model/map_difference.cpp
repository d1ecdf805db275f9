#include "common/model/map_difference.hpp"

namespace vmroam {
namespace {

constexpr size_t kPartExtents = 8192;
// Making a part looks at so many entries of each map at most, however few of them differ.
constexpr size_t kPartEntries = 16 * kPartExtents;

// Returns a visitor that passes on so many entries, and then ends `range` before the next.
template <class Visit>
auto at_most(size_t& count, SectorRange& range, Visit visit) {
  return [&count, &range, visit](const Extent& extent) {
    if (count == 0) range.end = std::min(range.end, extent.range.start);
    if (extent.range.start >= range.end) return false;
    --count;
    visit(extent);
    return true;
  };
}

void visit_parts(const std::function<MapDifference(Sector)>& part_from, const VisitPart& visit) {
  for (Sector from = 0;;) {
    const MapDifference part = part_from(from);
    if (part.next == 0 || !part.empty()) visit(part);
    if ((from = part.next) == 0) return;
  }
}

}  // namespace

void MapDifference::apply_to(ExtentMap& map) const {
  for (const SectorRange& range : cleared) map.erase(range);
  for (const Piece& piece : extents) map.assign(piece.range, piece.version);
}

MapDifference extents_after(const ExtentMap& map, uint64_t sequence, Sector from) {
  MapDifference part;
  SectorRange range{from, kAddressEnd};
  size_t count = kPartExtents;
  map.visit_newer(sequence, range, at_most(count, range, [&](const Extent& extent) {
                    part.extents.push_back({extent.value, extent.range});
                  }));
  part.next = range.end % kAddressEnd;
  return part;
}

MapDifference difference_from(const ExtentMap& base, const ExtentMap& map, Sector from, uint64_t known_through) {
  SectorRange range{from, kAddressEnd};
  RangeSet doubtful;
  size_t count = 0;
  const auto pass = at_most(count, range, [](const Extent&) {});
  const auto doubt = at_most(count, range, [&](const Extent& extent) { doubtful.assign(extent.range); });
  const std::array both = {std::pair(&map, &base), std::pair(&base, &map)};
  for (const auto& [one, other] : both) {
    count = kPartEntries;
    one->visit_unshared(*other, from, pass);
  }
  for (const auto& [one, other] : both) {
    count = kPartExtents;
    one->visit_not_in(*other, doubt, range);
  }
  count = kPartExtents;
  base.visit_newer(known_through, range, doubt);

  MapDifference part;
  doubtful.visit(range, [&](const RangeSet::Entry& entry) {
    Sector next = entry.range.start;
    map.visit(entry.range, [&](const Extent& extent) {
      if (extent.range.start > next) part.cleared.push_back({next, extent.range.start});
      part.extents.push_back({extent.value, extent.range});
      next = extent.range.end;
    });
    if (next < entry.range.end) part.cleared.push_back({next, entry.range.end});
  });
  part.next = range.end % kAddressEnd;
  return part;
}

void for_each_part(const ExtentMap& map, const ExtentMap& base, const VisitPart& visit) {
  visit_parts(
      [&](Sector from) { return base.empty() ? extents_after(map, 0, from) : difference_from(base, map, from); },
      visit);
}

void for_each_part(const Checkpoint& checkpoint, const Checkpoint* base, const VisitPart& visit) {
  if (base == nullptr || !checkpoint.builds_on(base->id))
    return for_each_part(checkpoint.map, base != nullptr ? base->map : ExtentMap(), visit);
  visit_parts([&](Sector from) { return extents_after(checkpoint.map, base->id.sequence, from); }, visit);
}

}  // namespace vmroam
