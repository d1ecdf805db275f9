// A checkpoint is a VM at one instant. It says which version each sector had, not where the data is: data is named by
// (version, sector), never changes, and is kept apart by whoever holds it.
#pragma once

#include <memory>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "common/model/ids.hpp"
#include "common/model/range_map.hpp"
#include "common/time.hpp"

namespace vmroam {

// The checkpoint that last wrote a range. Zeroes have a version too, but no writer and no data.
using Version = CheckpointId;

// Returns whether a version has stored data, and does not stand for zeroes.
inline bool has_data(const Version& version) { return version.writer.machine != MachineId::none; }
// Returns the version of zeroes that were written at this sequence.
inline Version zeroes_at(uint64_t sequence) { return {Writer{}, sequence}; }

// Gives the version of each sector. Ranges that it does not cover were never written.
using ExtentMap = RangeMap<Version>;
using Extent = ExtentMap::Entry;

// Names immutable data: a range of sectors at one version.
struct Piece {
  Version version;
  SectorRange range;

  bool operator==(const Piece&) const = default;
};

using PieceSet = RangeMap<Nothing, Version>;

// Lists the pieces of a PieceSet, or of any other map whose spaces are versions.
template <class Value>
std::vector<Piece> pieces_in(const RangeMap<Value, Version>& set) {
  std::vector<Piece> pieces;
  set.visit_all([&](const auto& entry) { pieces.push_back({entry.space, entry.range}); });
  return pieces;
}

// Collects pieces into a set, which joins those that touch or overlap.
PieceSet set_of(const std::vector<Piece>& pieces);
// Returns the parts of `pieces` that `map` uses.
std::vector<Piece> used_by(const ExtentMap& map, const std::vector<Piece>& pieces);
// Returns how many bytes of `map` have data, leaving out zeroes.
inline uint64_t data_bytes(const ExtentMap& map) { return map.totals().data_sectors * kSectorBytes; }
// Returns the sum of the pieces' sizes.
uint64_t bytes_in(const std::vector<Piece>& pieces);
// Appends `piece`, joining it to the last one where it can.
void append_piece(std::vector<Piece>& pieces, const Piece& piece);

enum class VolumeKind { disk, firmware, memory };

// A disk or an attachment. Its slot says where it lies in the VM's space of sectors.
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
  std::string definition;  // This is libvirt's domain XML.
  std::vector<Volume> volumes;

  bool operator==(const Layout&) const = default;
  // These return the first volume of that name or kind, or null.
  const Volume* find(std::string_view name) const;
  const Volume* find(VolumeKind kind) const;
  // Adds a volume in a free slot, or resizes the one of that name. Throws if it is too large, or no slot is free.
  const Volume& put(const std::string& name, VolumeKind kind, uint64_t size_bytes);
};

constexpr size_t kMaxDefinitionBytes = kMiB;
constexpr size_t kMaxLineage = 256;

// The part of a checkpoint that seldom changes.
struct Manifest {
  TermRank term;
  // The last checkpoint of each earlier writer, oldest first. Once it is full, its older half has gaps.
  std::vector<CheckpointId> lineage;
  Layout layout;
  // The sequence at which a restore or a clone last put another checkpoint's map in the place of this history's.
  uint64_t rewritten_at = 0;
  CheckpointId copied_from{};  // This is that other checkpoint.

  bool operator==(const Manifest&) const = default;
  // Appends an earlier writer's last checkpoint to the lineage. A full lineage forgets its oldest writer that is not
  // among those `remembered`.
  void add_ancestor(const CheckpointId& last, const std::set<Writer>& remembered);
};

// Enough of a checkpoint to say which of two is newer.
struct Mark {
  CheckpointId id;
  TermRank term;
  WallTime time;

  bool operator==(const Mark&) const = default;
  explicit operator bool() const { return static_cast<bool>(id); }
  // Returns whether this is the later of the two along one history. It also orders the two sides of a fork, which a
  // copied data folder makes, the same way on every machine.
  bool newer_than(const Mark& other) const { return id && (!other.id || order() > other.order()); }
  // Returns whether a machine that knows `current` may take this into the main history. Only a lineage says if it is
  // part of that history.
  bool belongs_to(const Term& current) const {
    const bool precedes = term.same_chain(current.rank) && term < current.rank &&
                          (current.store_lost || id.sequence < current.base.sequence);
    return id && (id == current.base || follows_base(current) || precedes);
  }
  // Returns whether this belongs to `current`, and also holds all that was written before `current` began.
  bool reaches(const Term& current) const {
    return id && !current.store_lost && (id == current.base || follows_base(current));
  }

 private:
  std::tuple<uint32_t, MachineId, uint64_t, uint64_t, Writer> order() const {
    return {term.takeovers, term.forcer, id.sequence, term.handovers, id.writer};
  }
  bool follows_base(const Term& current) const { return term == current.rank && id.sequence > current.base.sequence; }
};

// A checkpoint's identity, manifest and map. Copies are cheap, and one behind a CheckpointPtr is safe on any thread.
struct Checkpoint {
  CheckpointId id;
  WallTime time;
  std::shared_ptr<const Manifest> manifest;
  ExtentMap map;

  const Layout& layout() const { return manifest->layout; }
  Mark mark() const { return {id, manifest->term, time}; }
  // Returns whether `other` is this checkpoint or one of its ancestors.
  bool descends_from(const CheckpointId& other) const;
  // Returns whether this descends from `other`, or `other` is so old that the lineage may have forgotten it.
  bool may_descend_from(const CheckpointId& other) const;
  // Returns whether this descends from `other` with no restore or clone in between. If so, it differs from `other`
  // exactly in the extents whose sequence is above `other`'s.
  bool extends(const CheckpointId& other) const {
    return other.sequence >= manifest->rewritten_at && descends_from(other);
  }

  // Returns whether this extends `other`, or its map began as a copy of `other`'s. The two may then share no history,
  // but they differ in the same way.
  bool builds_on(const CheckpointId& other) const {
    return extends(other) || (other && other == manifest->copied_from);
  }
};

using CheckpointPtr = std::shared_ptr<const Checkpoint>;

// Returns the checkpoint's mark, or an empty one for null.
inline Mark mark_of(const CheckpointPtr& checkpoint) { return checkpoint ? checkpoint->mark() : Mark{}; }

}  // namespace vmroam
