// A checkpoint is a VM at one instant. It says which version each sector had, not where the data is: data is named by
// (version, sector), never changes, and is kept apart by whoever holds it.
#pragma once

#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "common/ids.hpp"
#include "common/range_map.hpp"
#include "common/time.hpp"

namespace vmroam {

// The checkpoint that last wrote a range. Zeroes have a version too, but no writer and no data.
using Version = CheckpointId;

inline bool has_data(const Version& version) { return version.writer.machine != MachineId::none; }
inline Version zeroes_at(uint64_t sequence) { return {Writer{}, sequence}; }

// Ranges that it does not cover were never written.
using ExtentMap = RangeMap<Version>;
using Extent = ExtentMap::Entry;

// Names immutable data.
struct Piece {
  Version version;
  SectorRange range;

  bool operator==(const Piece&) const = default;
};

using PieceSet = RangeMap<Nothing, Version>;

std::vector<Piece> pieces_in(const PieceSet& set);
uint64_t data_bytes(const ExtentMap& map);
uint64_t bytes_in(const std::vector<Piece>& pieces);
// Appends `piece`, joining it to the last one where it can.
void append_piece(std::vector<Piece>& pieces, const Piece& piece);

enum class VolumeKind { disk, firmware, memory };

struct Volume {
  std::string name;
  VolumeKind kind = VolumeKind::disk;
  uint32_t slot = 0;
  uint64_t size_bytes = 0;

  bool operator==(const Volume&) const = default;
  SectorRange range() const { return {slot * kVolumeSectors, slot * kVolumeSectors + sectors_for(size_bytes)}; }
};

// What a VM is made of.
struct Layout {
  std::string definition;  // libvirt domain XML
  std::vector<Volume> volumes;

  bool operator==(const Layout&) const = default;
  const Volume* find(std::string_view name) const;
  const Volume* find(VolumeKind kind) const;
  // Adds a volume in a free slot, or resizes the one of that name.
  const Volume& put(const std::string& name, VolumeKind kind, uint64_t size_bytes);
};

constexpr size_t kMaxDefinitionBytes = kMiB;
constexpr size_t kMaxLineage = 256;

// The part of a checkpoint that seldom changes.
struct Manifest {
  TermRank term;
  // The last checkpoint of each earlier writer, oldest first. The oldest are forgotten; that costs one whole map.
  std::vector<CheckpointId> lineage;
  Layout layout;
  // The sequence at which a restore or a clone last put another checkpoint's map in the place of this history's.
  uint64_t rewritten_at = 0;
  CheckpointId copied_from{};  // that other checkpoint

  bool operator==(const Manifest&) const = default;
};

// Enough of a checkpoint to say which of two is newer.
struct Mark {
  CheckpointId id;
  TermRank term;
  WallTime time;

  bool operator==(const Mark&) const = default;
  explicit operator bool() const { return static_cast<bool>(id); }
  bool newer_than(const Mark& other) const {
    return id && (!other.id || std::tie(term, id.sequence) > std::tie(other.term, other.id.sequence));
  }
  // True if a machine that knows `current` may take this into the main history.
  bool belongs_to(const Term& current) const {
    return id && (id == current.base || (term.same_reign(current.rank) && term <= current.rank));
  }
  // True if it also holds all that was written before `current` began.
  bool reaches(const Term& current) const {
    return id && !current.store_lost && (id == current.base || term == current.rank);
  }
};

struct Checkpoint {
  CheckpointId id;
  WallTime time;
  std::shared_ptr<const Manifest> manifest;
  ExtentMap map;

  const Layout& layout() const { return manifest->layout; }
  Mark mark() const { return {id, manifest->term, time}; }
  bool descends_from(const CheckpointId& other) const;
  // If so, this differs from `other` exactly in the extents whose sequence is above `other`'s.
  bool extends(const CheckpointId& other) const {
    return other.sequence >= manifest->rewritten_at && descends_from(other);
  }

  // The same holds if its map began as a copy of `other`'s, though they then share no history.
  bool builds_on(const CheckpointId& other) const {
    return extends(other) || (other && other == manifest->copied_from);
  }

  // Calls `visit` with the extents written since `ancestor`, which it must build on.
  template <class Visit>
  void visit_changes_since(const Checkpoint& ancestor, Visit&& visit) const {
    map.visit_unshared(ancestor.map, [&](const Extent& extent) {
      if (extent.value.sequence > ancestor.id.sequence) visit(extent);
    });
  }
};

using CheckpointPtr = std::shared_ptr<const Checkpoint>;

inline Mark mark_of(const CheckpointPtr& checkpoint) { return checkpoint ? checkpoint->mark() : Mark{}; }

}  // namespace vmroam
