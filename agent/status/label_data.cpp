#include "agent/status/label_data.hpp"

namespace vmroam {
namespace {

constexpr size_t kMaxKnownPieces = 4'000'000;
constexpr size_t kMaxKnownPairs = 1024;

}  // namespace

PieceSet data_beyond(const Checkpoint& checkpoint, const Checkpoint& other) {
  PieceSet pieces;
  checkpoint.map.visit_not_in(other.map, [&](const Extent& extent) {
    if (has_data(extent.value)) pieces.assign(extent.range, {}, extent.value);
  });
  return pieces;
}

PieceSet absent_of(const PieceSet& pieces, const Store& store) {
  const ContentMap content = store.content();
  PieceSet absent;
  pieces.visit_all([&](const PieceSet::Entry& entry) {
    content.visit_gaps(entry.range, entry.space, [&](SectorRange gap) { absent.assign(gap, {}, entry.space); });
  });
  return absent;
}

PieceSet LabelDifferences::between(const Checkpoint& older, const Checkpoint& newer) {
  Lock lock(mutex_);
  if (const auto found = known_.find({older.id, newer.id}); found != known_.end()) return found->second;
  lock.unlock();
  PieceSet pieces = data_beyond(older, newer);
  lock.lock();
  size_t size = pieces.size();
  for (const auto& [pair, each] : known_) size += each.size();
  if (size > kMaxKnownPieces || known_.size() == kMaxKnownPairs) known_.clear();
  return known_[{older.id, newer.id}] = std::move(pieces);
}

PieceSet LabelDifferences::beyond(std::vector<CheckpointPtr> checkpoints, const Checkpoint& current) {
  if (checkpoints.empty()) return {};
  std::ranges::sort(checkpoints, std::greater(), [](const CheckpointPtr& each) { return each->id.sequence; });
  std::vector<CheckpointId> ids(checkpoints.size());
  std::ranges::transform(checkpoints, ids.begin(), &Checkpoint::id);
  Lock lock(mutex_);
  if (ids == last_.ids && !current.map.empty() && current.map.tree().shared_root() == last_.current.lock())
    return last_.pieces;
  lock.unlock();

  PieceSet all = data_beyond(*checkpoints.front(), current);
  for (size_t index = 1; index < checkpoints.size(); ++index) {
    const Checkpoint& older = *checkpoints[index];
    const Checkpoint& newer = *checkpoints[index - 1];
    // Along one straight history, what has been overwritten does not come back.
    const bool is_straight = newer.extends(older.id) && current.extends(newer.id);
    between(older, newer).visit_all([&](const PieceSet::Entry& entry) {
      all.assign(entry.range, {}, entry.space);
      if (is_straight) return;
      for (const Piece& back : used_by(current.map, {{entry.space, entry.range}})) all.erase(back.range, back.version);
    });
  }
  lock.lock();
  if (!current.map.empty()) last_ = {ids, current.map.tree().shared_root(), all};
  return all;
}

}  // namespace vmroam
