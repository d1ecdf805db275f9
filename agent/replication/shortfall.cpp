#include "agent/replication/shortfall.hpp"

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

}  // namespace vmroam
