#include "agent/replication/puller.hpp"

namespace vmroam {
namespace {

constexpr Duration kEagerLease = 4s;
constexpr Duration kPullRetryDelay = 250ms;
constexpr Duration kStalledAfter = 10s;
// Small, so that the first of a boot's blocks do not wait for the hundredth.
constexpr uint64_t kHotRequestBytes = 64 * kKiB;

}  // namespace

Puller::Puller(const Services& services, Replica& replica, UsageLog& usage)
    : services_(services), replica_(replica), usage_(usage), timer_(services.loop, [this] { step(); }) {
  replica.changed.connect([this] { look_again(); });
  usage.changed.connect([this] {
    if (prefetch_booting_) prefetch(*prefetch_booting_);
  });
}

void Puller::pull_now(const Mark& goal) {
  if (services_.loop.now() >= eager_until_ || goal.newer_than(eager_goal_)) eager_goal_ = goal;
  eager_until_ = services_.loop.now() + kEagerLease;
  wake();
  pull_requested();
}

void Puller::prefetch(bool booting) {
  prefetch_booting_ = booting;
  const Usage& usage = usage_.usage();
  const auto& first = booting ? usage.boot : usage.recent;
  const auto& then = booting ? usage.recent : usage.boot;
  hot_.assign(first.begin(), first.end());
  hot_.insert(hot_.end(), then.begin(), then.end());
  wake();
}

void Puller::look_again() {
  look_again_ = true;
  wake();
}

Lag Puller::observe(const VmRecord& record, const std::vector<Neighbour>& neighbours) {
  const Instant now = services_.loop.now();
  const Mark complete = mark_of(replica_.complete());
  const CheckpointId latest = mark_of(replica_.latest().checkpoint()).id;
  if (std::exchange(seen_latest_, latest) != latest) last_change_ = now;
  // What we still lack after a transfer was written since that began.
  if (std::exchange(seen_complete_, complete.id) != complete.id && behind_since_ != kNever) {
    behind_since_ = std::max(behind_since_, transfer_began_);
  }
  behind_since_ = latest == complete.id ? kNever : std::min(behind_since_, now);

  Lag lag;
  lag.self = services_.catalog.self();
  lag.primary = record.term.primary;
  lag.complete = complete.belongs_to(record.term) ? complete : Mark{};
  lag.eager = now < eager_until_ && eager_goal_.newer_than(lag.complete);
  lag.transferring_far = replica_.has_transfer() && transfer_source_.link != LinkKind::lan;
  lag.since_last_change = now - last_change_;
  lag.behind_for = now - std::min(behind_since_, now);
  lag.max_lag = services_.config.max_lag;

  const Report* theirs = services_.catalog.report(record.id, site_gateway(lag, neighbours));
  const bool progress = theirs != nullptr && (!gateway_report_ || theirs->complete != gateway_report_->complete ||
                                              theirs->have != gateway_report_->have);
  if (progress) gateway_report_ = *theirs;
  const Duration due_in = far_fetch_due_in(lag, neighbours);
  if (progress || behind_since_ == kNever || due_in > 0s) gateway_active_ = now;
  lag.gateway_idle_for = now - gateway_active_;

  if (lag.eager) timer_.at(eager_until_);
  if (behind_since_ != kNever) timer_.after(due_in > 0s ? std::min<Duration>(due_in, 1s) : 1s);
  return lag;
}

void Puller::step() {
  const VmRecord* record = services_.catalog.vm(replica_.vm());
  if (record == nullptr) return;
  const Lag lag = lag_ = observe(*record, services_.fetcher.holders_in_reach(record->id));
  const bool is_cache = services_.catalog.is_cache(lag.self);
  replica_.announce(&Report::eager, lag.eager);
  const Outcome& trouble = services_.fetcher.trouble();
  replica_.announce(&Report::trouble, std::string(trouble ? trouble->what() : ""));
  replica_.announce(&Report::power, services_.links.machine_state().power);
  replica_.announce(&Report::can_fetch_far,
                    !is_cache && can_fetch_far(lag, services_.fetcher.holders_in_reach(record->id)));
  if (!services_.store.has_head(record->id)) prefetch_booting_.reset();
  if (!replica_.latest().checkpoint() || replica_.latest().is_complete()) return hot_.clear();

  const std::vector<Neighbour> sources = pull_sources(lag, services_.fetcher.holders_in_reach(record->id));
  if (is_cache && !services_.config.replicate) return;
  if ((!is_cache && !manage_transfer(*record, sources)) || sources.empty() || replica_.is_overruled()) return;
  if (look_again_ && services_.loop.now() < next_look_) {
    timer_.at(next_look_);
  } else if (std::exchange(look_again_, false)) {
    cursors_.clear();
    requested_before_ = 0;
    next_look_ = services_.loop.now() + 4 * Duration(replica_.goal().missing().size() * sources.size());
  }
  const Holders holders(*replica_.goal().checkpoint(), services_.fetcher.reports(record->id));
  if (pull_hot(holders, sources) && !is_cache) pull_rest(holders, sources);
}

std::vector<Neighbour> Puller::label_sources(Duration idle_for) const {
  Lag lag = lag_;
  lag.gateway_idle_for = std::max(lag.gateway_idle_for, idle_for);
  lag.complete = {};  // they do not change, so there is nothing to wait for
  lag.eager = services_.loop.now() < eager_until_;
  return pull_sources(lag, services_.fetcher.holders_in_reach(replica_.vm()));
}

bool Puller::refuses_next(const Neighbour& source) const {
  const auto next = replica_.goal().missing().first_in(kEverywhere);
  return next && services_.fetcher.unrefused(source.id, {next->value, next->range}).empty();
}

// A cache's checkpoint may name blocks that nobody has any more. Then nobody is asked, or only those who refuse.
bool Puller::has_stalled(const std::vector<Neighbour>& sources) {
  const Instant now = services_.loop.now();
  const auto& missing = replica_.goal().missing();
  if (missing.bytes() != progress_.missing_bytes) progress_ = {now, missing.bytes(), false};
  if (std::ranges::any_of(sources, [&](const Neighbour& source) { return refuses_next(source); }))
    progress_.refused = true;
  const auto next = missing.first_in(kEverywhere);
  const bool asked = next && services_.fetcher.unrequested({next->value, next->range}, Priority::background) !=
                                 std::vector{next->range};
  if (asked && !progress_.refused) progress_.at = now;
  return now - progress_.at > kStalledAfter;
}

// Returns false while we wait to hear what to aim at.
bool Puller::manage_transfer(const VmRecord& record, const std::vector<Neighbour>& sources) {
  if (replica_.has_transfer()) {
    // A source that has restarted, or lost sight of us, has let go of its pin.
    const bool source_remains = std::ranges::count(sources, transfer_source_.id, &Neighbour::id) != 0;
    const bool refusing = refuses_next(transfer_source_);
    if (source_remains && !refusing && !has_stalled(sources) &&
        replica_.goal().checkpoint()->mark().belongs_to(record.term))
      return true;
    replica_.end_transfer();
    next_ask_ = services_.loop.now() + (refusing ? 1s : 0s);
  }
  if (asking_) return false;
  std::optional<Neighbour> source = transfer_source(mark_of(replica_.complete()), record.term, sources);
  source_has_all_ = source.has_value();
  // A cache is never complete. When it runs the VM it pins its latest, and others hold what it lacks of that.
  const auto primary = std::ranges::find(sources, record.term.primary, &Neighbour::id);
  if (!source && primary != sources.end() && services_.catalog.is_cache(primary->id)) source = *primary;
  if (!source || services_.store.has_head(record.id)) return true;
  if (services_.loop.now() < next_ask_) {
    timer_.at(next_ask_);
    return true;
  }
  asking_ = true;
  transfer_source_ = {source->id, source->link, source->round_trip, nullptr};
  transfer_began_ = services_.loop.now();
  services_.fetcher.fetch_map(source->id, record.id, MapPurpose::transfer,
                              {replica_.latest().checkpoint(), replica_.complete()},
                              lifetime_.guard([this](const CheckpointPtr& goal) {
                                asking_ = false;
                                next_ask_ = services_.loop.now() + kPullRetryDelay;
                                look_again();
                                if (!goal || goal->id == mark_of(replica_.complete()).id) return;
                                progress_ = {services_.loop.now(), 0, false};
                                replica_.begin_transfer(goal);
                                if (replica_.has_transfer()) next_ask_ = {};
                              }));
  return false;
}

// Asks `source` for what it holds of `piece`, unless a better kind of link has it. Returns false if it ran out of room.
bool Puller::offer(const Holders& holders, const std::vector<Neighbour>& sources, const Neighbour& source,
                   const Piece& piece, FetchBatch& batch) const {
  std::vector<SectorRange> wanted;
  if (replica_.has_transfer() && source_has_all_ && source.id == transfer_source_.id) {
    wanted.push_back(piece.range);  // its report may not say so yet
  } else {
    holders.visit_held(source.id, piece, [&](SectorRange held) { wanted.push_back(held); });
  }
  for (const Neighbour& better : sources) {
    if (better.link >= source.link) break;
    for (const SectorRange& range : std::exchange(wanted, {})) {
      const bool willing = services_.fetcher.unrefused(better.id, {piece.version, range}) == std::vector{range};
      for (const SectorRange& rest :
           willing ? holders.not_held({better.id}, {piece.version, range}) : std::vector{range})
        wanted.push_back(rest);
    }
  }
  return std::ranges::all_of(wanted, [&](SectorRange range) { return batch.add({piece.version, range}); });
}

// Returns true when all of it has been asked for.
bool Puller::pull_hot(const Holders& holders, const std::vector<Neighbour>& sources) {
  if (hot_.empty()) return true;
  std::deque<FetchBatch> batches;
  for (const Neighbour& source : sources)
    batches.emplace_back(services_.fetcher, source.id, Priority::background, Deduplication::off, kHotRequestBytes);
  for (; !hot_.empty(); hot_.pop_front()) {
    bool placed = true;
    replica_.goal().missing().visit(hot_.front(), [&](const Extent& extent) {
      for (size_t i = 0; i < sources.size(); ++i) {
        // A later source takes what an earlier one had no room for, or finds that it is on its way.
        const bool had_room = offer(holders, sources, sources[i], {extent.value, extent.range}, batches[i]);
        placed = placed && had_room;
      }
      return placed;
    });
    if (!placed) return false;
  }
  return true;
}

void Puller::pull_rest(const Holders& holders, const std::vector<Neighbour>& sources) {
  const ExtentMap& missing = replica_.goal().missing();
  for (const Neighbour& source : sources) {
    const bool deduplicates = source.link != LinkKind::lan;
    FetchBatch batch(services_.fetcher, source.id, Priority::background,
                     deduplicates ? Deduplication::on : Deduplication::off);
    if (!batch.has_room()) continue;
    Sector& cursor = cursors_[source.id];
    requested_before_ = services_.fetcher.first_unrequested(missing, requested_before_);
    missing.visit({std::max(requested_before_, std::exchange(cursor, kAddressEnd)), kAddressEnd},
                  [&](const Extent& extent) {
                    if (offer(holders, sources, source, {extent.value, extent.range}, batch)) return true;
                    cursor = extent.range.start;
                    return false;
                  });
  }
}

}  // namespace vmroam
