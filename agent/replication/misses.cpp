#include "agent/replication/misses.hpp"

#include "agent/replication/lost_blocks.hpp"
#include "policies/read_ahead.hpp"

namespace vmroam {
namespace {

// Larger reads would block the lane that misses share, so they come paced.
constexpr uint64_t kLargestMissBytes = 256 * kKiB;
// More is an export or a guest's saved memory, for which bytes matter more than round trips.
constexpr uint64_t kLargestReadBytes = 32 * kMiB;
constexpr size_t kPiecesPerLook = 4096;
constexpr size_t kMaxAhead = 64;
// Linux gives a SATA or SCSI disk 30 s.
constexpr Duration kLongestGuestWait = 10s;

}  // namespace

// One pass over what is wanted, with the requests that it gathers.
class Misses::Round {
 public:
  enum class Result { asked, no_room, nobody };

  Round(const Services& services, const Replica& replica)
      : services_(services), replica_(replica), neighbours_(services.fetcher.holders_in_reach(replica.vm())) {}

  const Holders& holders(const View& view) {
    const CheckpointPtr& checkpoint = view.checkpoint ? view.checkpoint : replica_.latest().checkpoint();
    return holders_.try_emplace(checkpoint, *checkpoint, services_.fetcher.reports(view.vm)).first->second;
  }

  // From the nearest holder. If somebody waits for it, then from anyone, for reports lag behind the truth.
  Result ask(const View& view, const Piece& piece, Priority priority, bool awaited, bool bulky = false) {
    std::vector<SectorRange> open = services_.fetcher.unrequested(piece, priority);
    bool no_room = false;
    const auto ask_for = [&](const Neighbour& peer, SectorRange range) {
      SectorRange rest = range;
      for (const SectorRange& part : services_.fetcher.unrefused(peer.id, {piece.version, range})) {
        no_room = !batch(peer.id, priority, bulky && peer.link != LinkKind::lan).add({piece.version, part}) || no_room;
        if (part.start > rest.start) open.push_back({rest.start, part.start});
        rest.start = part.end;
      }
      if (!rest.empty()) open.push_back(rest);
    };
    for (const Neighbour& peer : neighbours_) {
      if (peer.link == LinkKind::metered && !awaited) continue;
      for (const SectorRange& range : std::exchange(open, {})) {
        holders(view).visit_held(peer.id, {piece.version, range}, [&](SectorRange held) { ask_for(peer, held); });
        for (const SectorRange& rest : holders(view).not_held({peer.id}, {piece.version, range})) open.push_back(rest);
      }
    }
    for (const Neighbour& peer : neighbours_) {
      if (!awaited) break;
      for (const SectorRange& range : std::exchange(open, {})) ask_for(peer, range);
    }
    if (no_room) return Result::no_room;
    return open.empty() ? Result::asked : Result::nobody;
  }

  bool is_refused_by_all(const Piece& piece) const {
    return std::ranges::all_of(
        neighbours_, [&](const Neighbour& peer) { return services_.fetcher.unrefused(peer.id, piece).empty(); });
  }

  // True if some of it is lost for good, and the machines in reach have just confirmed that.
  bool is_lost(const View& view, const Piece& piece) const {
    ExtentMap wanted;
    wanted.assign(piece.range, piece.version);
    return std::ranges::any_of(
        lost_blocks(services_, view.vm, view.checkpoint ? *view.checkpoint : *replica_.latest().checkpoint(), wanted),
        [&](const Piece& lost) { return is_refused_by_all(lost); });
  }

  std::vector<MachineId> ids_in_reach() const {
    std::vector<MachineId> ids;
    ids.reserve(neighbours_.size());
    for (const Neighbour& peer : neighbours_) ids.push_back(peer.id);
    return ids;
  }
  bool has_lan() const { return !neighbours_.empty() && neighbours_.front().link == LinkKind::lan; }
  void send() { batches_.clear(); }

 private:
  FetchBatch& batch(MachineId peer, Priority priority, bool deduplicates) {
    const auto deduplication = deduplicates ? Deduplication::on : Deduplication::off;
    return batches_.try_emplace({priority, peer, deduplicates}, services_.fetcher, peer, priority, deduplication)
        .first->second;
  }

  const Services& services_;
  const Replica& replica_;
  const std::vector<Neighbour> neighbours_;
  std::map<CheckpointPtr, Holders> holders_;
  std::map<std::tuple<Priority, MachineId, bool>, FetchBatch> batches_;
};

Misses::Misses(const Services& services, Replica& replica)
    : services_(services), replica_(replica), timer_(services.loop, [this] { step(); }) {}

void Misses::demand(const View& view, SectorRange range, std::weak_ptr<void> interest, Done done) {
  // Readers go before bulk, which would take all the room.
  const bool is_bulky = range.bytes() > kLargestReadBytes;
  auto place = demands_.end();
  while (!is_bulky && place != demands_.begin() && std::prev(place)->is_bulky) --place;
  demands_.insert(place,
                  {view, range, {}, false, is_bulky, std::move(interest), std::move(done), services_.loop.now()});
  if (range.bytes() <= kLargestMissBytes && Round(services_, replica_).has_lan())
    read_ahead(view, neighbourhood(range));
  wake();
}

void Misses::fetch_what_there_is(const std::vector<Piece>& pieces, std::weak_ptr<void> interest, Done done) {
  demands_.push_back({{replica_.vm(), replica_.latest().checkpoint()},
                      {},
                      set_of(pieces),
                      true,
                      true,
                      std::move(interest),
                      std::move(done)});
  wake();
}

void Misses::read_ahead(const View& view, SectorRange range) {
  if (!ahead_.empty() && ahead_.back().view.checkpoint == view.checkpoint && ahead_.back().range.end == range.start) {
    ahead_.back().range.end = range.end;
  } else {
    if (ahead_.size() == kMaxAhead) ahead_.pop_front();
    ahead_.push_back({view, range});
  }
  wake();
}

void Misses::note_arrival(const std::vector<Piece>& pieces) {
  for (Demand& demand : demands_) {
    if (!demand.is_by_piece) continue;
    for (const Piece& piece : pieces) demand.pieces.erase(piece.range, piece.version);
  }
}

void Misses::step() {
  stuck_ = false;
  awaited_.clear();
  if (demands_.empty() && ahead_.empty()) return;
  Round round(services_, replica_);
  demands_.remove_if([&](Demand& demand) {
    if (demand.interest.expired()) return true;
    bool settled = true;
    const Outcome error = attempt([&] { settled = serve(demand, round); });
    if (settled) demand.done(error);
    return settled;
  });
  end_long_waits();
  round.send();
  serve_ahead(round);
  // Nothing tells us when a reader leaves, or when a write makes its fetch needless.
  if (!demands_.empty()) timer_.after(250ms);
}

bool Misses::owes_blocks() const {
  return std::ranges::any_of(demands_,
                             [](const Demand& demand) { return demand.is_owed && !demand.interest.expired(); });
}

void Misses::end_long_waits() {
  if (wait_limited_run_.expired()) return;
  const auto is_guests = [](const Demand& demand) { return !demand.view.checkpoint; };
  const auto is_overdue = [&](const Demand& demand) {
    return is_guests(demand) && services_.loop.now() - demand.since >= kLongestGuestWait;
  };
  if (!owes_blocks() && std::ranges::none_of(demands_, is_overdue)) return;
  for (Demand& demand : demands_) {
    if (!is_guests(demand) || std::exchange(demand.is_owed, true)) continue;
    demand.interest = wait_limited_run_;
    std::exchange(demand.done, [](const Outcome&) {})(Error(Failure::failed, "the block is slow to come", EIO));
  }
}

bool Misses::serve(Demand& demand, Round& round) {
  std::vector<Piece> pieces;
  if (demand.is_by_piece) {
    if (const Outcome& trouble = services_.fetcher.trouble()) throw Error(*trouble);
    demand.pieces.visit_all([&](const PieceSet::Entry& entry) {
      pieces.push_back({entry.space, entry.range});
      return pieces.size() < kPiecesPerLook;
    });
  } else {
    pieces = services_.store.absent(demand.view, demand.range, kPiecesPerLook);
    if (!pieces.empty()) demand.range.start = pieces.front().range.start;
  }
  const Priority priority =
      std::max(demand.range.bytes(), demand.pieces.bytes()) <= kLargestMissBytes ? Priority::miss : Priority::ahead;
  for (const Piece& piece : pieces) {
    const Round::Result result = round.ask(demand.view, piece, priority, true, demand.is_bulky);
    if (result == Round::Result::no_room) break;
    if (demand.is_by_piece) {
      if (result != Round::Result::nobody) continue;
      for (const SectorRange& range : services_.fetcher.unrequested(piece, priority)) {
        if (!round.is_refused_by_all({piece.version, range})) continue;
        demand.pieces.erase(range, piece.version);
        wake();
      }
      continue;
    }
    // A guest that has been overruled must be able to pause, which it cannot while a read waits.
    if (result == Round::Result::nobody && !demand.view.checkpoint && replica_.is_overruled())
      throw Error(Failure::failed, "the VM has been taken over", EIO);
    if (result == Round::Result::nobody && round.is_lost(demand.view, piece)) {
      throw Error(Failure::failed,
                  "a block is damaged, and no machine has another copy. 'vmctl status' says what can be done.", EIO);
    }
    const Holders& holders = round.holders(demand.view);
    if (result == Round::Result::asked && holders.not_held(round.ids_in_reach(), piece).empty()) continue;
    stuck_ = true;
    for (const Holder& holder : services_.fetcher.holders()) {
      if (!holder.is_in_reach) holders.visit_held(holder.id, piece, [&](SectorRange) { awaited_.insert(holder.id); });
    }
  }
  return pieces.empty();
}

void Misses::serve_ahead(Round& round) {
  while (!ahead_.empty()) {
    Ahead& next = ahead_.front();
    std::vector<Piece> pieces;
    attempt([&] { pieces = services_.store.absent(next.view, next.range, kPiecesPerLook); });  // its run may have ended
    for (const Piece& piece : pieces) {
      next.range.start = piece.range.start;
      if (round.ask(next.view, piece, Priority::ahead, false) == Round::Result::no_room) return;
      next.range.start = piece.range.end;
    }
    if (pieces.size() < kPiecesPerLook) ahead_.pop_front();
  }
}

}  // namespace vmroam
