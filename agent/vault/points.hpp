// A point is a checkpoint in a vault: its map, whole or as the difference from an earlier point. Safe on any thread.
#pragma once

#include "agent/vault/objects.hpp"

namespace vmroam::vault {

using VisitPiece = std::function<void(const Piece&)>;

// Names a checkpoint of a VM. Several objects may hold the same one.
using PointKey = std::pair<VmId, CheckpointId>;

struct Point {
  VmId vm = VmId::none;
  std::string vm_name;
  Checkpoint head;    // Its map is empty.
  CheckpointId base;  // It is empty if the object has the whole map.
  // It may be a backup, and the base of others. Any other point goes as soon as a later one is safe.
  bool is_lasting = false;

  PointKey key() const { return {vm, head.id}; }
  Mark mark() const { return head.mark(); }
};

// Returns the contents of a `checkpoint` object, with the extents of `map` that are newer than the point's base. The
// checkpoint must extend that base.
std::string encode_point(const Point& point, const ExtentMap& map);
// `extents` visits the map in order, and may leave out what the base has.
std::string encode_point(const Point& point, const std::function<void(const VisitPiece&)>& extents);
// Reads such an object, and calls `visit`, if there is one, with each of its extents. Throws if it is malformed.
Point decode_point(std::string_view bytes, const VisitPiece& visit = nullptr);

}  // namespace vmroam::vault
