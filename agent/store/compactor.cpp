#include "agent/store/compactor.hpp"

#include <set>

namespace vmroam {
namespace {

constexpr uint64_t kMoveBatchBytes = 512 * kKiB;

uint64_t total_bytes(const SegmentSizes& sizes) {
  uint64_t total = 0;
  for (const auto& [segment, size] : sizes) total += size;
  return total;
}

}  // namespace

Compactor::Compactor(Store& store, RetentionLimits limits)
    : store_(store),
      limits_(limits),
      scatter_(limits.scattered_reads, store.tidiness_.ordered_before),
      sweeper_(store, store.tidiness_),
      indexer_(store, limits) {}

uint64_t Compactor::garbage_events() const {
  const SharedLock lock(store_.state_mutex_);
  const auto ending = std::ranges::count_if(store_.tracked_, [](const auto& weak) { return weak.expired(); });
  return store_.changes() + store_.checkpoints_ended_ + static_cast<uint64_t>(ending);
}

bool Compactor::sweep_is_due(bool quiet) const {
  return unfinished_ || (quiet && swept_events_ != garbage_events()) ||
         indexer_.logged_bytes() - swept_at_bytes_ > limits_.sweep_gap_bytes(live_bytes_);
}

bool Compactor::is_due(bool quiet) const { return sweep_is_due(quiet) || indexer_.is_due(quiet); }

// A sweep holds on to the maps that it has seen, which costs no memory once they are saved.
void Compactor::save_index() {
  sweeper_.sweep();
  indexer_.save(max_spare_bytes_);
}

void Compactor::step(bool quiet) {
  if (!sweep_is_due(quiet)) {
    if (indexer_.is_due(quiet)) save_index();
    return;
  }
  unfinished_ = false;
  max_spare_bytes_ = quiet || store_.is_full() ? 0 : limits_.spare_bytes();
  if (max_spare_bytes_ == 0) {
    const Lock appending(store_.append_mutex_);
    store_.log_.trim();
  }
  swept_at_bytes_ = indexer_.logged_bytes();
  // A sweep that was not allowed to be thorough does not count as one.
  swept_events_ = quiet ? std::optional(garbage_events()) : std::nullopt;
  // Until all is in order, to compact as thoroughly would be to move blocks that are about to move again.
  const bool ordering = quiet && put_in_order();
  sweeper_.sweep();

  const uint64_t size_before = total_bytes(store_.log_.segments());
  const std::vector<uint32_t> victims = choose_victims(quiet && !ordering);
  // On a full disk the move fails, and saving the index still frees the segments that are garbage through and through.
  const Outcome error = attempt([&] { move_out_of(victims); });
  if (!victims.empty() || indexer_.is_due(quiet)) indexer_.save(max_spare_bytes_);
  if (error) throw Error(*error);
  unfinished_ = !victims.empty() && (total_bytes(store_.log_.segments()) < size_before);
  if (ordering) swept_events_.reset();
}

// Returns whether more may be left. It gives way as soon as somebody writes, and never takes the disk's last room.
bool Compactor::put_in_order() {
  if (store_.free_bytes() < 4 * limits_.move_bytes_per_step) return false;
  SharedLock lock(store_.state_mutex_);
  const StoreState state = store_.state_;
  lock.unlock();
  const uint64_t changes = store_.changes();
  if (std::exchange(ordered_changes_, changes) != changes) scatter_.renew(state);
  const uint64_t enough = store_.log_.appended_bytes() + limits_.move_bytes_per_step;
  while (store_.log_.appended_bytes() < enough && store_.changes() == changes) {
    const std::vector<Placed> stretch = scatter_.next(state);
    if (stretch.empty() || attempt([&] { move(stretch); })) return false;
  }
  return true;
}

std::vector<uint32_t> Compactor::choose_victims(bool quiet) {
  Lock appending(store_.append_mutex_);
  const StoreState state = store_.stable_state();
  const SegmentSizes sizes = store_.log_.segments();
  appending.unlock();

  live_bytes_ = state.content.bytes();
  SegmentUsage::LiveBytes live = indexer_.usage().of(state.content);
  // What is damaged cannot move, so its segment would stay.
  for (const auto& [segment, bytes] : SegmentUsage().of(state.damaged)) live[segment] = UINT64_MAX;
  std::vector<SegmentUse> uses;
  for (const auto& [segment, size] : sizes) uses.push_back({segment, size, std::min(size, live[segment])});
  if (!quiet && !uses.empty()) uses.pop_back();  // it is still being written
  if (!store_.is_full()) return segments_to_compact(uses, limits_, quiet);
  // Every byte counts, and there is room to move only one segment at a time.
  RetentionLimits tight = limits_;
  tight.move_bytes_per_step = 1;
  tight.live_bytes_per_garbage_byte = 64;
  return segments_to_compact(uses, tight, true);
}

void Compactor::move_out_of(const std::vector<uint32_t>& victims) {
  if (victims.empty()) return;
  const std::set<uint32_t> leaving(victims.begin(), victims.end());
  Lock appending(store_.append_mutex_);
  if (leaving.contains(store_.log_.segments().rbegin()->first)) store_.log_.roll();
  const ContentMap content = store_.stable_state().content;
  appending.unlock();

  const SegmentUsage::LiveBytes live = indexer_.usage().of(content);
  if (std::ranges::none_of(victims, [&](uint32_t segment) { return live.contains(segment); })) return;

  // In the log's order, so that what has been put in order stays so.
  std::vector<Placed> all;
  content.visit_all([&](const ContentMap::Entry& entry) {
    if (leaving.contains(entry.value.frames.segment)) all.push_back({{entry.space, entry.range}, entry.value});
  });
  std::ranges::sort(all, {},
                    [](const Placed& placed) { return std::pair(placed.location.frames, placed.location.skip); });
  std::vector<Placed> batch;
  uint64_t batch_bytes = 0;
  for (const Placed& placed : all) {
    batch.push_back(placed);
    if ((batch_bytes += placed.piece.range.bytes()) < kMoveBatchBytes) continue;
    move(std::exchange(batch, {}));
    batch_bytes = 0;
  }
  move(batch);
}

void Compactor::move(const std::vector<Placed>& batch) {
  std::vector<Piece> wanted;
  wanted.reserve(batch.size());
  for (const Placed& placed : batch) wanted.push_back(placed.piece);
  Bytes data;
  const std::vector<Piece> read = store_.read_pieces(wanted, data);

  ContentMap was;
  for (const Placed& placed : batch) was.assign(placed.piece.range, placed.location, placed.piece.version);

  // A head overwrites its own version, so only what still lies where it lay may be moved.
  const Lock appending(store_.append_mutex_);
  std::vector<Piece> pieces;
  size_t source = 0;
  size_t kept = 0;
  for (const Piece& piece : read) {
    store_.stable_state().content.visit(piece.range, piece.version, [&](const ContentMap::Entry& now) {
      const auto then = was.first_in(now.range, now.space);
      if (!then || then->range != now.range || then->value != now.value) return;
      std::memmove(&data[kept], &data[source + (now.range.start - piece.range.start) * kSectorBytes],
                   now.range.bytes());
      kept += now.range.bytes();
      append_piece(pieces, {now.space, now.range});
    });
    source += piece.range.bytes();
  }
  store_.append_fill(pieces, ByteView(data).first(kept));
}

}  // namespace vmroam
