#include "agent/replication/missing_blocks.hpp"

#include "common/model/map_difference.hpp"

namespace vmroam {

void MissingBlocks::move_to(const Store& store, const CheckpointPtr& next) {
  const CheckpointPtr previous = std::exchange(checkpoint_, next);
  if (!next || !previous) missing_ = {};
  if (!next) return;
  if (!previous && store.content().size() < next->map.size() / 2) return begin_with_all_missing(store);
  for_each_part(*next, previous.get(), [&](MapDifference part) {
    for (const SectorRange& range : part.cleared) missing_.erase(range);
    for (const Piece& piece : part.extents) missing_.erase(piece.range);
    std::erase_if(part.extents, [](const Piece& piece) { return !has_data(piece.version); });
    for (const Piece& piece : store.absent(part.extents)) missing_.assign(piece.range, piece.version);
  });
}

// What is missing then shares the checkpoint's own map, and takes no memory.
void MissingBlocks::begin_with_all_missing(const Store& store) {
  const ExtentMap& map = missing_ = checkpoint_->map;
  if (data_bytes(map) != map.bytes()) {
    checkpoint_->map.visit_all([&](const Extent& extent) {
      if (!has_data(extent.value)) missing_.erase(extent.range);
    });
  }
  store.content().visit_all([&](const ContentMap::Entry& entry) { note_arrival({{entry.space, entry.range}}); });
}

bool MissingBlocks::note_arrival(const std::vector<Piece>& pieces) {
  std::vector<SectorRange> filled;
  for (const Piece& piece : pieces) {
    missing_.visit(piece.range, [&](const Extent& extent) {
      if (extent.value == piece.version) filled.push_back(extent.range);
    });
  }
  for (const SectorRange& range : filled) missing_.erase(range);
  return !filled.empty();
}

bool MissingBlocks::note_loss(const std::vector<Piece>& pieces) {
  const std::vector<Piece> lost = checkpoint_ ? used_by(checkpoint_->map, pieces) : std::vector<Piece>();
  for (const Piece& piece : lost) missing_.assign(piece.range, piece.version);
  return !lost.empty();
}

MissingBlocks MissingBlocks::of_disks() const {
  MissingBlocks rest = *this;
  for (const Volume& volume : checkpoint_->layout().volumes) {
    if (volume.kind == VolumeKind::memory) rest.missing_.erase(volume.range());
  }
  return rest;
}

MissingBlocks MissingBlocks::without_damage(const Store& store) const {
  MissingBlocks rest = *this;
  for (const Piece& piece : used_by(missing_, pieces_in(store.damaged()))) rest.missing_.erase(piece.range);
  return rest;
}

}  // namespace vmroam
