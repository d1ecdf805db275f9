#include "agent/replication/history.hpp"

#include "common/units.hpp"

namespace vmroam {
namespace {

constexpr Duration kBoundingGap = 2s;
constexpr Duration kRoomLookGap = 10s;

// What keeping `older` costs beside `newer`.
uint64_t bytes_between(const Checkpoint& older, const Checkpoint& newer) {
  uint64_t bytes = 0;
  older.map.visit_not_in(newer.map,
                         [&](const Extent& extent) { bytes += has_data(extent.value) ? extent.range.bytes() : 0; });
  return bytes;
}

}  // namespace

History::History(const Services& services, Replica& replica)
    : services_(services), replica_(replica), timer_(services.loop, [this] { step(); }) {
  replica.changed.connect([this] { wake(); });
}

std::vector<std::pair<std::string, CheckpointPtr>> History::checkpoints() const {
  std::vector<std::pair<std::string, CheckpointPtr>> found;
  for (const auto& pin : services_.store.pins(replica_.vm())) {
    if (pin.first.starts_with(kAutomaticPrefix)) found.emplace_back(pin);
  }
  return found;
}

bool History::erase(const std::string& name) {
  if (!name.starts_with(kAutomaticPrefix) || !services_.store.pinned(replica_.vm(), name)) return false;
  services_.store.pin(replica_.vm(), name, nullptr);
  return true;
}

void History::step() {
  const VmRecord* record = services_.catalog.vm(replica_.vm());
  const CheckpointPtr complete = replica_.durable_complete();
  if (record == nullptr || !complete) return;
  const Report* primary = services_.catalog.report(record->id, record->term.primary);
  const bool stopped =
      primary != nullptr && primary->activity == Activity::stopped && primary->latest.id == complete->id;
  const bool due = stopped || complete->time - last_taken_ >= kHistoryGap || complete->time < last_taken_;
  if (due && considered_ != complete->id && !services_.catalog.is_cache(services_.catalog.self())) take(complete);
  if (is_measuring_ || (bounded_ == complete->id && !must_thin_)) return;
  if (services_.loop.now() < next_bounding_ && !must_thin_) return timer_.at(next_bounding_);
  review(complete);
}

void History::review(const CheckpointPtr& complete) {
  if (!is_measured(complete)) return;
  if (std::exchange(must_thin_, false)) {
    thin();
    return wake();
  }
  next_bounding_ = std::max(next_bounding_, services_.loop.now() + kBoundingGap);
  if (bound_space(complete)) return timer_.after(kRoomLookGap);
  bounded_ = complete->id;
  wake();
}

// Two large maps take seconds to compare, so that is done off the loop, and the review begins again.
bool History::is_measured(const CheckpointPtr& complete) {
  const Kept kept = checkpoints();
  std::vector<std::pair<CheckpointPtr, CheckpointPtr>> pairs;
  for (size_t index = 0; index < kept.size(); ++index) {
    const CheckpointPtr& next = index + 1 < kept.size() ? kept[index + 1].second : complete;
    if (!costs_.contains({kept[index].second->id, next->id})) pairs.emplace_back(kept[index].second, next);
  }
  if (pairs.empty()) return true;
  is_measuring_ = true;
  const auto found = std::make_shared<Costs>();
  const auto work = [pairs, found] {
    for (const auto& [older, newer] : pairs) (*found)[{older->id, newer->id}] = bytes_between(*older, *newer);
  };
  const auto done = [this, complete, found, taken = considered_, began = services_.loop.now()](const Outcome& error) {
    is_measuring_ = false;
    costs_.merge(*found);
    next_bounding_ = services_.loop.now() + std::min<Duration>(20 * (services_.loop.now() - began), 1min);
    timer_.after(error ? kRoomLookGap : 0s);
    if (!error && considered_ == taken) review(complete);
  };
  services_.loop.offload(Loop::Urgency::background, work, lifetime_.guard(done));
  return false;
}

void History::take(const CheckpointPtr& complete) {
  considered_ = complete->id;
  last_taken_ = complete->time;
  must_thin_ = true;
  services_.store.pin(replica_.vm(), std::string(kAutomaticPrefix) + format_time_compactly(complete->time), complete);
}

void History::thin() {
  auto kept = checkpoints();
  std::vector<WallTime> times(kept.size());
  std::ranges::transform(kept, times.begin(), [](const auto& pin) { return pin.second->time; });
  const std::set<WallTime> spared = before_mass_changes(kept);
  while (const std::optional<size_t> index = checkpoint_to_thin(times, services_.loop.wall_time(), spared)) {
    erase(kept[*index].first);
    kept.erase(kept.begin() + static_cast<ptrdiff_t>(*index));
    times.erase(times.begin() + static_cast<ptrdiff_t>(*index));
  }
}

// The last checkpoint before each of this week's, which has a small change behind it and a large one ahead.
std::set<WallTime> History::before_mass_changes(const Kept& kept) {
  std::set<WallTime> times;
  bool was_large = false;
  for (size_t index = 0; index + 1 < kept.size(); ++index) {
    const Checkpoint& next = *kept[index + 1].second;
    const bool is_large = cost_between(*kept[index].second, next) > services_.retention.min_history_bytes;
    if (!std::exchange(was_large, is_large) && is_large && services_.loop.wall_time() - next.time < kTimeToNotice)
      times.insert(kept[index].second->time);
  }
  return times;
}

bool History::bound_space(const CheckpointPtr& complete) {
  Kept kept = checkpoints();
  const auto is_kept = [&](const CheckpointId& id) {
    return id == complete->id || std::ranges::any_of(kept, [&](const auto& pin) { return pin.second->id == id; });
  };
  std::erase_if(costs_, [&](const auto& cost) { return !is_kept(cost.first.first) || !is_kept(cost.first.second); });
  const RetentionLimits& limits = services_.retention;
  const uint64_t allowed = services_.config.history_bytes.value_or(UINT64_MAX);
  if (cost_of(kept, 0, *complete) <= std::min(allowed, limits.history_bytes(0))) return false;

  const uint64_t bound = std::min(allowed, limits.history_bytes(data_bytes(complete->map)));
  size_t beyond = 0;  // the oldest so many
  while (cost_of(kept, beyond, *complete) > bound) ++beyond;
  const auto drop = [&](size_t index) {
    erase(kept[index].first);
    kept.erase(kept.begin() + static_cast<ptrdiff_t>(index));
    --beyond;
  };
  while (beyond > 0 && services_.loop.wall_time() - (kept.size() > 1 ? kept[1].second : complete)->time > kTimeToNotice)
    drop(0);
  if (beyond == 0) return false;

  // They take no more than stays free. The newest go first, for they are the likeliest to be from after the accident.
  const uint64_t free = services_.store.free_bytes();
  const uint64_t size = std::max(
      {data_bytes(kept.front().second->map), data_bytes(kept[beyond - 1].second->map), data_bytes(complete->map)});
  const uint64_t room = std::min(services_.config.history_bytes.value_or(bound + 2 * size),
                                 free - std::min(free, limits.low_space_bytes));
  while (beyond > 0 && cost_of(kept, 0, *complete) > room) drop(beyond - 1);
  return beyond > 0;
}

uint64_t History::cost_of(const Kept& kept, size_t first, const Checkpoint& complete) {
  uint64_t cost = 0;
  for (size_t index = first; index < kept.size(); ++index)
    cost += cost_between(*kept[index].second, index + 1 < kept.size() ? *kept[index + 1].second : complete);
  return cost;
}

uint64_t History::cost_between(const Checkpoint& older, const Checkpoint& newer) {
  const auto [cost, is_new] = costs_.try_emplace({older.id, newer.id});
  if (is_new) cost->second = bytes_between(older, newer);
  return cost->second;
}

}  // namespace vmroam
