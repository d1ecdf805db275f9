#include "agent/transfer/fetcher.hpp"

#include "common/log.hpp"

namespace vmroam {
namespace {

constexpr Duration kRefusalMemory = 1500ms;
constexpr Duration kFullDiskLookGap = 500ms;
constexpr Duration kPauseAfterFailure = 30s;
constexpr uint64_t kMissRequestBytes = 256 * kKiB;
constexpr uint64_t kMaxMissBytes = 2 * kMiB;
constexpr uint64_t kMaxAheadRequestBytes = 512 * kKiB;

size_t rank_of(Priority priority) { return static_cast<size_t>(priority); }

std::vector<SectorRange> without(const std::vector<SectorRange>& ranges, const PieceSet& set, const Version& version) {
  std::vector<SectorRange> rest;
  for (const SectorRange& range : ranges) set.visit_gaps(range, version, [&](SectorRange gap) { rest.push_back(gap); });
  return rest;
}

}  // namespace

Fetcher::Fetcher(Loop& loop, const Store& store, BlockSource& first)
    : loop_(loop),
      store_(store),
      trouble_timer_(loop, [this] { review_trouble(); }),
      refusal_timer_(loop, [this] { forget_refusals(); }) {
  add_source(first);
}

void Fetcher::add_source(BlockSource& source) {
  sources_.push_back(&source);
  source.changed.connect([this] { holders_changed(); });
  source.reconnected.connect([this](MachineId holder) {
    holders_[holder].refused_until = {};
    refusal_timer_.soon();
  });
}

BlockSource& Fetcher::source_of(MachineId holder) const {
  const auto found =
      std::ranges::find_if(sources_, [&](const BlockSource* source) { return source->has_holder(holder); });
  return found == sources_.end() ? *sources_.front() : **found;
}

std::vector<Holder> Fetcher::holders() const {
  std::vector<Holder> all;
  for (const BlockSource* source : sources_) std::ranges::move(source->holders(), std::back_inserter(all));
  return all;
}

bool Fetcher::is_in_reach(MachineId holder) const {
  return std::ranges::any_of(holders(), [&](const Holder& each) { return each.id == holder && each.is_in_reach; });
}

std::vector<Neighbour> Fetcher::holders_in_reach(VmId vm) const {
  std::vector<Neighbour> all;
  for (const BlockSource* source : sources_) std::ranges::copy(source->holders_in_reach(vm), std::back_inserter(all));
  std::ranges::stable_sort(all, {}, [](const Neighbour& holder) { return std::pair(holder.link, holder.round_trip); });
  return all;
}

std::vector<MachineId> Fetcher::holders_heard_since(Instant since) const {
  std::vector<MachineId> all;
  for (const BlockSource* source : sources_)
    std::ranges::copy(source->holders_heard_since(since), std::back_inserter(all));
  return all;
}

std::vector<const Report*> Fetcher::reports(VmId vm) const {
  std::vector<const Report*> all;
  for (const BlockSource* source : sources_) std::ranges::copy(source->reports(vm), std::back_inserter(all));
  return all;
}

MachineId Fetcher::best_to_follow(VmId vm, const Mark& have) const {
  const Report* best = nullptr;
  for (const BlockSource* source : sources_) {
    if (const Report* newer = source->newest_map(vm, best != nullptr ? best->latest : have)) best = newer;
  }
  return best == nullptr ? MachineId::none : best->machine;
}

void Fetcher::fetch_map(MachineId holder, VmId vm, MapPurpose purpose, std::vector<CheckpointPtr> bases,
                        MapExchange::Done done, const CheckpointId& wanted) {
  source_of(holder).fetch_map(holder, vm, purpose, std::move(bases), std::move(done), wanted);
}

void Fetcher::fetch(FetchRequest request) {
  BlockSource& source = source_of(request.holder);
  const bool is_slow = source.link_to(request.holder).is_slow(request.priority);
  for (const Piece& piece : request.pieces) (is_slow ? slow_ : prompt_).assign(piece.range, {}, piece.version);
  holders_[request.holder].outstanding_bytes.at(rank_of(request.priority)) += bytes_in(request.pieces);
  const auto kept = std::make_shared<const FetchRequest>(std::move(request));
  source.fetch(*kept, [this, kept, is_slow](const FetchResult& result) { end(*kept, is_slow, result); });
}

void Fetcher::note_store_error(const Error& error) {
  if (!trouble_) log::warning("cannot store fetched blocks: {}", error.what());
  trouble_ = error;
  trouble_timer_.after(error.system_error() == ENOSPC || store_.is_full() ? kFullDiskLookGap : kPauseAfterFailure);
}

void Fetcher::end(const FetchRequest& request, bool is_slow, const FetchResult& result) {
  if (result.store_error) note_store_error(*result.store_error);
  std::vector<Piece> stored = result.stored;
  HolderState& state = holders_[request.holder];
  state.outstanding_bytes.at(rank_of(request.priority)) -= bytes_in(request.pieces);
  state.rate.add(loop_.now(), bytes_in(stored));
  const bool whole = bytes_in(stored) == bytes_in(request.pieces);
  const PieceSet got = whole ? PieceSet() : set_of(stored);
  for (const Piece& piece : request.pieces) {
    (is_slow ? slow_ : prompt_).erase(piece.range, piece.version);
    if (whole || result.was_interrupted) continue;
    if (state.refused.empty()) state.refused_until = loop_.now() + kRefusalMemory;
    got.visit_gaps(piece.range, piece.version, [&](SectorRange gap) { state.refused.assign(gap, {}, piece.version); });
    refusal_timer_.at(state.refused_until);
  }
  stored.insert(stored.end(), result.also_stored.begin(), result.also_stored.end());
  // A cache may have evicted some of it again already.
  const std::vector<Piece> gone = store_.absent(stored);
  PieceSet left = gone.empty() ? PieceSet() : set_of(stored);
  for (const Piece& piece : gone) left.erase(piece.range, piece.version);
  if (!stored.empty()) arrived(gone.empty() ? stored : pieces_in(left));
  ended(!whole || !gone.empty());
}

void Fetcher::forget_refusals() {
  for (auto& [holder, state] : holders_) {
    if (state.refused.empty()) continue;
    if (state.refused_until > loop_.now()) {
      refusal_timer_.at(state.refused_until);
    } else {
      state.refused = {};
      ended(true);
    }
  }
}

std::vector<SectorRange> Fetcher::unrequested(const Piece& piece, Priority priority) const {
  const std::vector<SectorRange> rest = without({piece.range}, prompt_, piece.version);
  return priority == Priority::background ? without(rest, slow_, piece.version) : rest;
}

Sector Fetcher::first_unrequested(const ExtentMap& wanted, Sector from) const {
  Sector first = kAddressEnd;
  wanted.visit({from, kAddressEnd}, [&](const Extent& extent) {
    if (!unrequested({extent.value, extent.range}, Priority::background).empty()) first = extent.range.start;
    return first == kAddressEnd;
  });
  return first;
}

std::vector<SectorRange> Fetcher::unrefused(MachineId holder, const Piece& piece) const {
  const auto found = holders_.find(holder);
  return found == holders_.end() ? std::vector{piece.range}
                                 : without({piece.range}, found->second.refused, piece.version);
}

double Fetcher::bytes_per_second(MachineId holder) const {
  const auto found = holders_.find(holder);
  return found == holders_.end() ? 0 : found->second.rate.bytes_per_second(loop_.now());
}

void Fetcher::review_trouble() {
  if (store_.is_full()) return trouble_timer_.after(kFullDiskLookGap);
  trouble_.reset();
  ended(true);
}

uint64_t Fetcher::room_bytes(MachineId holder, Priority priority) const {
  if (trouble_ && (priority == Priority::background || store_.is_full())) return 0;
  const auto found = holders_.find(holder);
  const uint64_t outstanding = found == holders_.end() ? 0 : found->second.outstanding_bytes.at(rank_of(priority));
  if (priority == Priority::miss) return outstanding < kMaxMissBytes ? kMissRequestBytes : 0;
  const HolderLink link = source_of(holder).link_to(holder);
  const RequestSizes sizes = request_sizes(link.kind, link.round_trip, bytes_per_second(holder),
                                           priority == Priority::background ? link.limit_bytes_per_second : 0);
  if (priority == Priority::background)
    return outstanding + sizes.request_bytes <= sizes.outstanding_bytes ? sizes.request_bytes : 0;
  // A reader may come to wait for any of these, so they are fewer and smaller.
  const uint64_t allowed = link.kind == LinkKind::lan || sizes.outstanding_bytes > 2 * kMiB
                               ? sizes.outstanding_bytes
                               : sizes.outstanding_bytes / 3;
  return outstanding < allowed ? std::min(round_up(allowed / 8, kBlockBytes), kMaxAheadRequestBytes) : 0;
}

FetchBatch::FetchBatch(Fetcher& fetcher, MachineId holder, Priority priority, Deduplication deduplication,
                       uint64_t max_request_bytes)
    : fetcher_(fetcher),
      holder_(holder),
      priority_(priority),
      deduplication_(deduplication),
      max_request_bytes_(max_request_bytes) {
  send();
}

bool FetchBatch::add(const Piece& piece) {
  for (const SectorRange& wanted : without(fetcher_.unrequested(piece, priority_), gathered_, piece.version)) {
    for (SectorRange rest : fetcher_.unrefused(holder_, {piece.version, wanted})) {
      while (!rest.empty()) {
        if (!has_room()) return false;
        // Cuts fall between blocks, so that both halves can be deduplicated.
        const SectorRange part = rest.clipped_to({0, round_up(rest.start + sectors_for(room_bytes_), kBlockSectors)});
        append_piece(pieces_, {piece.version, part});
        gathered_.assign(part, {}, piece.version);
        rest.start = part.end;
        room_bytes_ -= std::min(room_bytes_, part.bytes());
        if (!has_room()) send();
      }
    }
  }
  return true;
}

void FetchBatch::send() {
  if (!pieces_.empty()) fetcher_.fetch({holder_, std::exchange(pieces_, {}), priority_, deduplication_});
  gathered_ = {};
  room_bytes_ = std::min(fetcher_.room_bytes(holder_, priority_), max_request_bytes_);
}

}  // namespace vmroam
