#include "policies/schedule.hpp"

#include "policies/retention.hpp"

namespace vmroam {
namespace {

constexpr Duration kQuietOnBattery = 1min;
constexpr Duration kMaxLagWhileIdle = 5s;

bool is_lan(const Neighbour& neighbour) { return neighbour.link == LinkKind::lan; }

}  // namespace

Duration cut_interval(const std::vector<Neighbour>& neighbours) {
  if (neighbours.empty()) return 5s;
  return std::ranges::any_of(neighbours, is_lan) ? 100ms : 1000ms;
}

bool can_fetch_far(const Lag& lag, const std::vector<Neighbour>& neighbours) {
  return std::ranges::any_of(neighbours, [&](const Neighbour& far) {
    return far.link == LinkKind::wan &&
           (far.id == lag.primary || far.report == nullptr || !lag.complete.newer_than(far.report->complete));
  });
}

MachineId site_gateway(const Lag& lag, const std::vector<Neighbour>& neighbours) {
  std::vector<MachineId> able;
  if (can_fetch_far(lag, neighbours)) able.push_back(lag.self);
  for (const Neighbour& near : neighbours) {
    if (is_lan(near) && (near.report == nullptr || near.report->can_fetch_far)) able.push_back(near.id);
  }
  if (able.empty()) return MachineId::none;
  // The primary needs the blocks most, and fetches its misses anyway.
  return std::ranges::count(able, lag.primary) != 0 ? lag.primary : std::ranges::min(able);
}

Duration far_fetch_due_in(const Lag& lag, const std::vector<Neighbour>& neighbours) {
  const bool wanted_now = std::ranges::any_of(neighbours, [&](const Neighbour& other) {
    if (other.report == nullptr) return false;
    return (is_lan(other) && other.report->eager) ||
           (other.id == lag.primary && other.report->activity == Activity::stopped);
  });
  if (wanted_now || lag.eager || lag.transferring_far || lag.primary == lag.self || !lag.complete) return 0s;
  const auto primary = std::ranges::find(neighbours, lag.primary, &Neighbour::id);
  const PowerState power =
      primary != neighbours.end() && primary->report != nullptr ? primary->report->power : PowerState::usual;
  const Duration quiet = power == PowerState::on_battery ? kQuietOnBattery : kQuietAfter;
  const Duration max_lag = power == PowerState::idle ? std::min(lag.max_lag, kMaxLagWhileIdle) : lag.max_lag;
  return std::max<Duration>(0s, std::min(quiet - lag.since_last_change, max_lag - lag.behind_for));
}

std::vector<Neighbour> pull_sources(const Lag& lag, const std::vector<Neighbour>& neighbours) {
  const MachineId chosen = site_gateway(lag, neighbours);
  const bool our_job = chosen == lag.self || chosen == MachineId::none || lag.gateway_idle_for >= kGatewayTimeout;
  const bool far = our_job && far_fetch_due_in(lag, neighbours) == 0s;
  std::vector<Neighbour> sources = neighbours;
  std::erase_if(sources, [&](const Neighbour& source) {
    return !is_lan(source) && !(far && (source.link == LinkKind::wan || lag.eager));
  });
  return sources;
}

std::optional<Neighbour> transfer_source(const Mark& complete, const Term& term,
                                         const std::vector<Neighbour>& sources) {
  const Mark floor = complete.belongs_to(term) ? complete : Mark{};
  std::optional<Neighbour> best;
  for (const Neighbour& source : sources) {
    if (source.report == nullptr || !source.report->complete.belongs_to(term) ||
        !source.report->complete.newer_than(floor))
      continue;
    // A better kind of link first: what the LAN has need not cross the WAN.
    if (!best || source.link < best->link ||
        (source.link == best->link && source.report->complete.newer_than(best->report->complete))) {
      best = source;
    }
  }
  return best;
}

std::vector<MachineId> successors(const Mark& latest, const std::vector<const Report*>& others,
                                  const std::vector<Neighbour>& neighbours, MachineId directory_machine) {
  const auto has_all = [&](const Report* report) {
    return report != nullptr && latest && report->complete.id == latest.id;
  };
  if (std::ranges::none_of(others, has_all)) return {};
  std::vector<Neighbour> ranked = neighbours;
  std::ranges::stable_sort(ranked, {}, [&](const Neighbour& successor) {
    return std::pair(successor.id != directory_machine, !has_all(successor.report));
  });
  std::vector<MachineId> ids;
  ids.reserve(ranked.size());
  for (const Neighbour& successor : ranked) ids.push_back(successor.id);
  return ids;
}

RequestSizes request_sizes(LinkKind link, Duration round_trip, double bytes_per_second, uint64_t limit) {
  // Deduplication takes two round trips, and the sender needs a little queue to pace from.
  const auto needed = static_cast<uint64_t>(bytes_per_second * seconds_in(4 * round_trip + 200ms));
  const uint64_t least = link == LinkKind::lan ? 8 * kMiB : 3 * kMiB / 2;
  const uint64_t outstanding =
      std::clamp(needed, limit == 0 ? least : std::clamp(limit / 2, 64 * kKiB, least), 24 * kMiB);
  const uint64_t request =
      std::min(link == LinkKind::lan ? kMiB : 512 * kKiB, round_down(outstanding / 2, kBlockBytes));
  return {request, outstanding};
}

}  // namespace vmroam
