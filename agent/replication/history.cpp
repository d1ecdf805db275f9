#include "agent/replication/history.hpp"

#include "common/units.hpp"

namespace vmroam {
namespace {

constexpr Duration kBoundingGap = 2s;
// An extent that a checkpoint does not share takes memory, which is dearer than disk.
constexpr uint64_t kExtentCostBytes = 512;

}  // namespace

History::History(const Services& services, Replica& replica)
    : services_(services), replica_(replica), alarm_(services.loop, [this] { step(); }) {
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
  if (bounded_ == complete->id) return;
  if (services_.loop.now() < next_bounding_) return alarm_.at(next_bounding_);
  next_bounding_ = services_.loop.now() + kBoundingGap;
  bound_space(complete);
  bounded_ = complete->id;
}

void History::take(const CheckpointPtr& complete) {
  considered_ = complete->id;
  last_taken_ = complete->time;
  services_.store.pin(replica_.vm(), std::string(kAutomaticPrefix) + format_time_compactly(complete->time), complete);
  auto kept = checkpoints();
  std::vector<WallTime> times(kept.size());
  std::ranges::transform(kept, times.begin(), [](const auto& pin) { return pin.second->time; });
  while (const std::optional<size_t> index = checkpoint_to_thin(times, services_.loop.wall_time())) {
    erase(kept[*index].first);
    kept.erase(kept.begin() + static_cast<ptrdiff_t>(*index));
    times.erase(times.begin() + static_cast<ptrdiff_t>(*index));
  }
}

// From the newest back, as many stay as fit.
void History::bound_space(const CheckpointPtr& complete) {
  const auto kept = checkpoints();
  const auto known = std::exchange(costs_, {});
  std::optional<uint64_t> budget;
  uint64_t cost = 0;
  const Checkpoint* newer = complete.get();
  for (auto it = kept.rbegin(); it != kept.rend(); newer = (it++)->second.get()) {
    const std::pair key(it->second->id, newer->id);
    cost += costs_[key] = known.contains(key) ? known.at(key) : bytes_between(*it->second, *newer);
    if (cost > services_.retention.history_bytes(0) && !budget)
      budget = services_.retention.history_bytes(data_bytes(complete->map));
    if (cost > budget.value_or(cost)) erase(it->first);
  }
}

// What keeping `older` costs beside `newer`.
uint64_t History::bytes_between(const Checkpoint& older, const Checkpoint& newer) {
  uint64_t bytes = 0;
  uint64_t unshared = 0;
  older.map.visit_unshared(newer.map, [&](const Extent& extent) {
    ++unshared;
    if (!has_data(extent.value)) return;
    bytes += extent.range.bytes();
    newer.map.visit(extent.range,
                    [&](const Extent& now) { bytes -= now.value == extent.value ? now.range.bytes() : 0; });
  });
  return std::max(bytes, unshared * kExtentCostBytes);
}

}  // namespace vmroam
