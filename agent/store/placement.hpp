// Where pieces lie in the log, and how many reads it takes to get them.
#pragma once

#include <span>
#include <vector>

#include "agent/store/state.hpp"

namespace vmroam {

// A piece and its place in the log.  Compaction may move the data as soon as the store's lock is released, so a read
// that fails looks again.
struct Placed {
  Piece piece;
  Location location;

  bool operator==(const Placed&) const = default;
  FrameSpan frames() const { return {location, piece.range}; }
};

// Appends where the data of `range` is, in order. Returns false, early, if some of it is not here.
bool place(const ExtentMap& map, const ContentMap& content, SectorRange range, std::vector<Placed>& placed);
// Appends what is here of `piece`, and returns how many sectors that is.
Sector place(const Piece& piece, const ContentMap& content, std::vector<Placed>& placed);

// Appends the parts of `placed` that `content` still has in that place.
void append_unmoved(const Placed& placed, const ContentMap& content, std::vector<Piece>& pieces);

// The first of some pieces, and those that follow it so closely in the log that one read gets them all.
struct Neighbours {
  // `placed` must not be empty.
  explicit Neighbours(std::span<const Placed> placed);

  size_t count = 1;
  LogPosition position;
  size_t bytes = 0;
};

// Returns how many reads it takes to get all of `placed`.
size_t reads_for(std::span<const Placed> placed);

}  // namespace vmroam
