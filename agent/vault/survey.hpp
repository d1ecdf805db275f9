// What a vault held when it was last listed. A survey never changes, and is safe on any thread.
//
// Nothing in a vault says that a checkpoint is whole: each reader works that out from the objects that it sees. So what
// a store withholds or rolls back is simply not there.
#pragma once

#include "agent/vault/packs.hpp"
#include "agent/vault/points.hpp"

namespace vmroam::vault {

// A sector of the pack that has this index in a survey.
struct Location {
  uint32_t pack = 0;
  uint32_t sector = 0;

  bool operator==(const Location&) const = default;
  Location advanced(Sector sectors) const { return {pack, sector + static_cast<uint32_t>(sectors)}; }
  std::array<uint64_t, 2> columns() const { return {pack, sector}; }
  static Location from_columns(const uint64_t* columns) {
    return {static_cast<uint32_t>(columns[0]), static_cast<uint32_t>(columns[1])};
  }
};

using Locations = RangeMap<Location, Version>;

// Announces objects that will be deleted, or frames that are damaged. A doom is never taken back.
struct Notice {
  WallTime time;
  std::set<ObjectName> doomed{};
  std::map<ObjectId, std::set<uint32_t>> damaged{};

  std::string encode() const;
  static Notice decode(std::string_view bytes);
};

// Says that a machine wants a VM that is parked on the vault under this term.
struct Claim {
  VmId vm = VmId::none;
  TermRank term;
  MachineId machine = MachineId::none;
  WallTime time;

  std::string encode() const;
  static Claim decode(std::string_view bytes);
};

struct SurveyedPack {
  PackPtr pack;
  bool is_doomed = false;
  std::set<uint32_t> damaged_frames{};
  std::vector<Piece> damaged{};  // These are left out of the locations.
  bool is_early = false;         // Only overlays name its data.
};

struct SurveyedPoint : Point {
  ObjectName name{};
  bool has_map = false;       // Its bases are there.
  bool has_safe_map = false;  // Neither it nor they are doomed.
  bool is_safe = false;       // All its blocks are there too, in packs that are not doomed.
  uint64_t missing_bytes = 0;
  std::vector<SectorRange> have{}, damaged{};  // They are as in a Report, and leave out what is not safe.

  bool is_whole() const { return has_map && missing_bytes == 0; }
};

struct Survey {
  Listing log;
  std::vector<SurveyedPack> packs;
  Locations locations;  // Of two copies of a block, it has one that is not doomed.
  std::map<ObjectId, SurveyedPoint> points;
  std::multimap<PointKey, ObjectId> points_by_key;
  std::map<ObjectId, std::vector<ObjectId>> indexes;  // It has the packs that each names.
  std::vector<PackIndex> unindexed;                   // No index names these packs.
  std::map<ObjectId, Notice> notices;
  std::set<ObjectName> doomed;
  std::map<ObjectId, Claim> claims;
  std::map<ObjectName, Error> unreadable;
  size_t key_count = 0;  // So many keys were tried on those.
  uint64_t size_bytes = 0;

  // Returns the best of the objects that hold this checkpoint, or null.
  const SurveyedPoint* find(const PointKey& key, bool must_last = false) const;
  const SurveyedPoint* base_of(const Point& point) const { return find({point.vm, point.base}, true); }
  // Returns the best object of each checkpoint whose map is there: by VM, and oldest first.
  std::vector<const SurveyedPoint*> best_points() const;
  // Returns the newest lasting point on which a checkpoint's map can safely be based, or null.
  const SurveyedPoint* base_for(VmId vm, const Checkpoint& checkpoint) const;

  // These call `visit` with each part of `piece` that is in no pack, or in none that is not doomed.
  template <class Visit>
  void visit_missing(const Piece& piece, Visit&& visit) const {
    if (has_data(piece.version)) locations.visit_gaps(piece.range, piece.version, visit);
  }
  template <class Visit>
  void visit_unsafe(const Piece& piece, Visit&& visit) const {
    if (!has_data(piece.version)) return;
    Sector next = piece.range.start;
    locations.visit(piece.range, piece.version, [&](const Locations::Entry& entry) {
      if (packs[entry.value.pack].is_doomed) return;
      if (entry.range.start > next) visit(SectorRange{next, entry.range.start});
      next = entry.range.end;
    });
    if (next < piece.range.end) visit(SectorRange{next, piece.range.end});
  }

  // Calls `visit` with the extents of a point's map that are newer than the sequence `after`, in order. Unlike load(),
  // it holds only the differences in memory. It blocks, and throws if an object has gone.
  void visit_map(Objects& objects, const SurveyedPoint& point, uint64_t after, const VisitPiece& visit) const;
  // Returns the checkpoint of a point that has its map, built on one of `bases` if it can be. Null ones are ignored. It
  // blocks, and throws if an object has gone.
  CheckpointPtr load(Objects& objects, const SurveyedPoint& point, const std::vector<CheckpointPtr>& bases = {}) const;
};

using SurveyPtr = std::shared_ptr<const Survey>;

}  // namespace vmroam::vault
