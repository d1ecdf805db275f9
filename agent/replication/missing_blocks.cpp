#include "agent/replication/missing_blocks.hpp"

namespace vmroam {
namespace {

constexpr size_t kBatchPieces = 4096;

}  // namespace

void Shortfall::move_to(const Store& store, const CheckpointPtr& next) {
  const CheckpointPtr previous = std::exchange(checkpoint_, next);
  const bool by_changes = next && previous && next->builds_on(previous->id);
  if (!by_changes) lacking_ = {};
  if (!next) return;
  std::vector<Piece> batch;
  const auto look_up = [&] {
    for (const Piece& piece : store.absent(batch)) lacking_.assign(piece.range, piece.version);
    batch.clear();
  };
  const auto add = [&](const Extent& extent) {
    lacking_.erase(extent.range);
    if (has_data(extent.value)) batch.push_back({extent.value, extent.range});
    if (batch.size() == kBatchPieces) look_up();
  };
  by_changes ? next->visit_changes_since(*previous, add) : next->map.visit_all(add);
  look_up();
}

bool Shortfall::note_arrival(const std::vector<Piece>& pieces) {
  std::vector<SectorRange> filled;
  for (const Piece& piece : pieces) {
    lacking_.visit(piece.range, [&](const Extent& extent) {
      if (extent.value == piece.version) filled.push_back(extent.range);
    });
  }
  for (const SectorRange& range : filled) lacking_.erase(range);
  return !filled.empty();
}

bool Shortfall::note_loss(const std::vector<Piece>& pieces) {
  const std::vector<Piece> lost = checkpoint_ ? used_by(checkpoint_->map, pieces) : std::vector<Piece>();
  for (const Piece& piece : lost) lacking_.assign(piece.range, piece.version);
  return !lost.empty();
}

Shortfall Shortfall::of_disks() const {
  Shortfall rest = *this;
  for (const Volume& volume : checkpoint_->layout().volumes) {
    if (volume.kind == VolumeKind::memory) rest.lacking_.erase(volume.range());
  }
  return rest;
}

Shortfall Shortfall::without_damage(const Store& store) const {
  Shortfall rest = *this;
  for (const Piece& piece : used_by(lacking_, pieces_in(store.damaged()))) rest.lacking_.erase(piece.range);
  return rest;
}

}  // namespace vmroam
