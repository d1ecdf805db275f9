#include "common/model/checkpoint.hpp"

#include "common/error.hpp"

namespace vmroam {

PieceSet set_of(const std::vector<Piece>& pieces) {
  PieceSet set;
  for (const Piece& piece : pieces) set.assign(piece.range, {}, piece.version);
  return set;
}

std::vector<Piece> used_by(const ExtentMap& map, const std::vector<Piece>& pieces) {
  std::vector<Piece> used;
  for (const Piece& piece : pieces) {
    map.visit(piece.range, [&](const Extent& extent) {
      if (extent.value == piece.version) append_piece(used, {extent.value, extent.range});
    });
  }
  return used;
}

uint64_t bytes_in(const std::vector<Piece>& pieces) {
  uint64_t total = 0;
  for (const Piece& piece : pieces) total += piece.range.bytes();
  return total;
}

void append_piece(std::vector<Piece>& pieces, const Piece& piece) {
  if (!pieces.empty() && pieces.back().version == piece.version && pieces.back().range.end == piece.range.start) {
    pieces.back().range.end = piece.range.end;
  } else {
    pieces.push_back(piece);
  }
}

const Volume* Layout::find(std::string_view name) const {
  const auto found = std::ranges::find(volumes, name, &Volume::name);
  return found == volumes.end() ? nullptr : &*found;
}

const Volume* Layout::find(VolumeKind kind) const {
  const auto found = std::ranges::find(volumes, kind, &Volume::kind);
  return found == volumes.end() ? nullptr : &*found;
}

const Volume& Layout::put(const std::string& name, VolumeKind kind, uint64_t size_bytes) {
  if (size_bytes > kMaxVolumeBytes) fail("{} is larger than 16 TiB, the most that a disk can hold.", name);
  if (const auto found = std::ranges::find(volumes, name, &Volume::name); found != volumes.end()) {
    found->size_bytes = size_bytes;
    return *found;
  }
  uint32_t slot = 0;
  while (std::ranges::find(volumes, slot, &Volume::slot) != volumes.end()) ++slot;
  if (slot >= kMaxVolumes) fail("a VM can have at most {} disks and attachments. Remove some.", kMaxVolumes);
  volumes.push_back({name, kind, slot, size_bytes});
  return volumes.back();
}

void Manifest::add_ancestor(const CheckpointId& last, const std::set<Writer>& remembered) {
  lineage.push_back(last);
  if (lineage.size() <= kMaxLineage) return;
  lineage.erase(std::find_if(lineage.begin(), lineage.begin() + kMaxLineage / 2,
                             [&](const CheckpointId& id) { return !remembered.contains(id.writer); }));
}

bool Checkpoint::may_descend_from(const CheckpointId& other) const {
  const std::vector<CheckpointId>& lineage = manifest->lineage;
  return descends_from(other) || (lineage.size() == kMaxLineage && other.sequence < lineage[kMaxLineage / 2].sequence &&
                                  std::ranges::count(lineage, other.writer, &CheckpointId::writer) == 0);
}

bool Checkpoint::descends_from(const CheckpointId& other) const {
  const auto reaches = [&](const CheckpointId& last) {
    return last.writer == other.writer && last.sequence >= other.sequence;
  };
  return other && (reaches(id) || std::any_of(manifest->lineage.rbegin(), manifest->lineage.rend(), reaches));
}

}  // namespace vmroam
