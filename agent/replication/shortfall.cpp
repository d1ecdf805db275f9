#include "agent/replication/shortfall.hpp"

namespace vmroam {

void Shortfall::move_to(const Store& store, const CheckpointPtr& next) {
  const CheckpointPtr previous = std::exchange(checkpoint_, next);
  std::vector<Piece> absent;
  if (next && previous && next->builds_on(previous->id)) {
    std::vector<Piece> changed;
    next->visit_changes_since(*previous, [&](const Extent& extent) {
      lacking_.erase(extent.range);
      if (has_data(extent.value)) changed.push_back({extent.value, extent.range});
    });
    absent = store.absent(changed);
  } else {
    lacking_ = {};
    if (next) absent = store.absent({VmId::none, next}, kEverywhere);
  }
  for (const Piece& piece : absent) lacking_.assign(piece.range, piece.version);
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
