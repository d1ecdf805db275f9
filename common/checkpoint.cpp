#include "common/checkpoint.hpp"

#include "common/error.hpp"

namespace vmroam {

std::vector<Piece> pieces_in(const PieceSet& set) {
  std::vector<Piece> pieces;
  set.visit_all([&](const PieceSet::Entry& entry) { pieces.push_back({entry.space, entry.range}); });
  return pieces;
}

uint64_t data_bytes(const ExtentMap& map) {
  uint64_t total = 0;
  map.visit_all([&](const Extent& extent) { total += has_data(extent.value) ? extent.range.bytes() : 0; });
  return total;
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

bool Checkpoint::descends_from(const CheckpointId& other) const {
  const auto reaches = [&](const CheckpointId& last) {
    return last.writer == other.writer && last.sequence >= other.sequence;
  };
  return other && (reaches(id) || std::any_of(manifest->lineage.rbegin(), manifest->lineage.rend(), reaches));
}

}  // namespace vmroam
