#include "agent/store/sweeper.hpp"

#include "common/hash.hpp"

namespace vmroam {
namespace {

// So many are sorted, so that a page of a map is read once for all of them.
constexpr size_t kSuspectBatch = 128 * 1024;
// A guest's write may have to wait for one.
constexpr size_t kForgetBatch = 256;

bool has_copy_of(const std::vector<ExtentMap>& maps, const ExtentMap& map) {
  return std::ranges::any_of(
      maps, [&](const ExtentMap& each) { return each.tree().shared_root() == map.tree().shared_root(); });
}

void sort_oldest_first(std::vector<ExtentMap>& maps) {
  std::ranges::stable_sort(maps, {}, [](const ExtentMap& map) { return map.tree().newest(); });
}

// Returns the parts of `pieces` that none of `maps` uses. Most versions are in the first map that is new enough.
std::vector<Piece> unused_by(const std::vector<ExtentMap>& maps, std::vector<Piece> pieces) {
  std::vector<Piece> rest;
  for (const ExtentMap& map : maps) {
    const uint64_t newest = map.tree().newest();
    for (const Piece& piece : pieces) {
      Sector next = piece.range.start;
      map.visit(piece.version.sequence <= newest ? piece.range : SectorRange(), [&](const Extent& extent) {
        if (extent.value != piece.version) return;
        if (extent.range.start > next) rest.push_back({piece.version, {next, extent.range.start}});
        next = extent.range.end;
      });
      if (next < piece.range.end) rest.push_back({piece.version, {next, piece.range.end}});
    }
    pieces.swap(rest);
    rest.clear();
  }
  return pieces;
}

// Returns one of `others` that probably differs little from `map`, or an empty one.
ExtentMap most_like(const ExtentMap& map, std::vector<ExtentMap> others) {
  const auto distance = [ours = map.tree().newest()](const ExtentMap& other) {
    return std::max(ours, other.tree().newest()) - std::min(ours, other.tree().newest());
  };
  std::ranges::stable_sort(others, {}, distance);
  for (const ExtentMap& other : others) {
    for (uint64_t sample = 0; sample < 8; ++sample) {
      const Extent extent = map.any_entry(checksum(memory_of(sample)));
      if (!used_by(other, {{extent.value, extent.range}}).empty()) return other;
    }
  }
  return {};
}

}  // namespace

std::vector<ExtentMap> Sweeper::maps_in_use() const {
  std::vector<ExtentMap> maps;
  const auto add = [&](const ExtentMap& map) {
    if (!map.empty() && !has_copy_of(maps, map)) maps.push_back(map);
  };
  for (const auto& [id, vm] : store_.stable_state().vms) {
    if (vm.head) add(vm.head->map);
  }
  for (const std::weak_ptr<const Checkpoint>& tracked : store_.stable_tracked()) {
    if (const CheckpointPtr checkpoint = tracked.lock()) add(checkpoint->map);
  }
  return maps;
}

// Returns those that `maps` do not use, and that a write or a new pin has put back into use since.
std::vector<Piece> Sweeper::forget_unused(ContentMap StoreState::*part, std::vector<Piece> pieces,
                                          const std::vector<ExtentMap>& maps) {
  std::ranges::sort(pieces, {}, [](const Piece& piece) { return piece.range.start; });
  pieces = unused_by(maps, std::move(pieces));
  std::ranges::stable_sort(pieces, {}, &Piece::version);
  std::vector<Piece> spared;
  for (std::span<const Piece> rest(pieces); !rest.empty();) {
    const std::vector<Piece> batch(rest.begin(), rest.begin() + std::min<ptrdiff_t>(kForgetBatch, std::ssize(rest)));
    rest = rest.subspan(batch.size());
    const Lock appending(store_.append_mutex_);
    std::vector<ExtentMap> newer = maps_in_use();
    std::erase_if(newer, [&](const ExtentMap& map) { return has_copy_of(maps, map); });
    const std::vector<Piece> unused = unused_by(newer, batch);
    if (unused != batch) spared.insert(spared.end(), batch.begin(), batch.end());
    const Lock lock(store_.state_mutex_);
    for (const Piece& piece : unused) (store_.mutable_state().*part).erase(piece.range, piece.version);
    store_.mutable_state().edits += unused.size();
  }
  return spared;
}

void Sweeper::sweep() {
  Lock appending(store_.append_mutex_);
  const ContentMap content = store_.stable_state().content;
  const ContentMap damaged = store_.stable_state().damaged;
  std::vector<ExtentMap> maps = maps_in_use();
  appending.unlock();
  sort_oldest_first(maps);

  ContentMap swept = content;
  std::vector<Piece> suspects;
  const auto settle = [&] {
    for (const Piece& spared : forget_unused(&StoreState::content, std::exchange(suspects, {}), maps))
      swept.erase(spared.range, spared.version);
  };
  const auto suspect = [&](const Piece& piece) {
    if (has_data(piece.version)) append_piece(suspects, piece);
    if (suspects.size() == kSuspectBatch) settle();
  };
  content.visit_not_in(tidiness_.swept_content, [&](const auto& entry) { suspect({entry.space, entry.range}); });

  // What a map that has gone shares with a later one is that one's business.
  std::vector<ExtentMap> earlier = tidiness_.swept_maps;
  sort_oldest_first(earlier);
  for (std::vector<ExtentMap> later = maps; !earlier.empty(); earlier.pop_back()) {
    const ExtentMap& gone = earlier.back();
    if (has_copy_of(later, gone)) continue;
    gone.visit_not_in(most_like(gone, later), [&](const Extent& extent) { suspect({extent.value, extent.range}); });
    later.push_back(gone);
  }
  settle();
  forget_unused(&StoreState::damaged, pieces_in(damaged), maps);
  tidiness_.swept_content = std::move(swept);
  tidiness_.swept_maps = std::move(maps);
}

}  // namespace vmroam
