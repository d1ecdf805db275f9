// What turns one map into another, in parts of a bounded size.
#pragma once

#include "common/model/checkpoint.hpp"

namespace vmroam {

struct MapDifference {
  std::vector<SectorRange> cleared;  // These were never written, in the map that is wanted.
  std::vector<Piece> extents;
  Sector next = 0;  // The next part begins here. It is 0 after the last.

  bool empty() const { return cleared.empty() && extents.empty(); }
  void apply_to(ExtentMap& map) const;
};

// Returns a part, from `from` on, of the extents of `map` whose sequence is above `sequence`.
MapDifference extents_after(const ExtentMap& map, uint64_t sequence, Sector from);
// Returns a part, from `from` on, of what turns `base` into `map`. With `known_through`, it does the same for any map
// that differs from `base` only where that has a higher sequence.
MapDifference difference_from(const ExtentMap& base, const ExtentMap& map, Sector from,
                              uint64_t known_through = UINT64_MAX);

// These call `visit` with each part of a difference that is not empty, and with the last in any case. A null `base`
// stands for an empty map.
using VisitPart = std::function<void(const MapDifference&)>;
void for_each_part(const ExtentMap& map, const ExtentMap& base, const VisitPart& visit);
void for_each_part(const Checkpoint& checkpoint, const Checkpoint* base, const VisitPart& visit);

}  // namespace vmroam
