#include "agent/replication/missing_blocks.hpp"

namespace vmroam {
namespace {

constexpr size_t kBatchPieces = 4096;

}  // namespace

void MissingBlocks::move_to(const Store& store, const CheckpointPtr& next) {
  const CheckpointPtr previous = std::exchange(checkpoint_, next);
  const bool by_changes = next && previous && next->builds_on(previous->id);
  if (!by_changes) missing_ = {};
  if (!next) return;
  std::vector<Piece> batch;
  const auto look_up = [&] {
    for (const Piece& piece : store.absent(batch)) missing_.assign(piece.range, piece.version);
    batch.clear();
  };
  const auto add = [&](const Extent& extent) {
    missing_.erase(extent.range);
    if (has_data(extent.value)) batch.push_back({extent.value, extent.range});
    if (batch.size() == kBatchPieces) look_up();
  };
  by_changes ? next->visit_changes_since(*previous, add) : next->map.visit_all(add);
  look_up();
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
