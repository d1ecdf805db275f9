#include "policies/backups.hpp"

#include <charconv>

#include "common/error.hpp"
#include "common/text.hpp"
#include "policies/retention.hpp"

namespace vmroam {
namespace {

constexpr std::string_view kKeepUnits = "hdwmy";
constexpr size_t kNewestKept = 8;
// Each upload is four requests that a provider bills.
constexpr Duration kUploadGap = 1min;
constexpr Duration kUploadGapOnBattery = 5min;

int64_t period_of(WallTime time, char unit) {
  const auto day = std::chrono::floor<std::chrono::days>(time);
  const std::chrono::year_month_day date(day);
  constexpr int kDaysFromMondayToEpoch = 3;
  if (unit == 'h') return time.time_since_epoch() / 1h;
  if (unit == 'd') return day.time_since_epoch().count();
  if (unit == 'w') return (day.time_since_epoch().count() + kDaysFromMondayToEpoch) / 7;
  const int64_t year = static_cast<int>(date.year());
  return unit == 'm' ? year * 12 + static_cast<unsigned>(date.month()) : year;
}

}  // namespace

KeepRule KeepRule::parse(std::string_view text) {
  KeepRule rule{{}};
  const std::string lower = lowercase(trimmed(text));
  for (size_t start = 0; lower != "none" && start <= lower.size();) {
    const size_t end = std::min(lower.find(',', start), lower.size());
    const std::string_view part = trimmed(std::string_view(lower).substr(start, end - start));
    const size_t unit = part.empty() ? std::string_view::npos : kKeepUnits.find(part.back());
    uint32_t count = 0;
    const auto [stop, error] = std::from_chars(part.data(), part.data() + part.size(), count);
    if (unit == std::string_view::npos || error != std::errc() || stop != &part.back() || count > kMaxKeepCount) {
      fail(Failure::usage,
           "'{}' does not say which backups to keep. Write up to {} each of hours, days, weeks, months and years, like "
           "24h,7d,4w,6m,2y, or none.",
           text.substr(0, 100), kMaxKeepCount);
    }
    rule.counts.at(unit) = count;
    start = end + 1;
  }
  return rule;
}

std::string KeepRule::text() const {
  std::vector<std::string> parts;
  for (size_t unit = 0; unit < counts.size(); ++unit) {
    if (counts.at(unit) != 0) parts.push_back(fmt::format("{}{}", counts.at(unit), kKeepUnits[unit]));
  }
  return parts.empty() ? "none" : joined(parts, ",");
}

std::set<WallTime> KeepRule::kept(const std::set<WallTime>& times) const {
  // Or a guest that has just destroyed its disk would push out the sound backup of the same hour.
  const size_t newest = *this == KeepRule{{}} ? 0 : std::min(kNewestKept, times.size());
  std::set<WallTime> result(std::prev(times.end(), static_cast<ptrdiff_t>(newest)), times.end());
  for (size_t unit = 0; unit < counts.size(); ++unit) {
    std::set<int64_t> periods;
    for (auto time = times.rbegin(); time != times.rend() && periods.size() < counts.at(unit); ++time) {
      if (periods.insert(period_of(*time, kKeepUnits[unit])).second) result.insert(*time);
    }
  }
  return result;
}

Duration upload_due_in(const VaultLag& lag) {
  if (!lag.is_in_use) return 0s;
  const Duration gap = lag.power == PowerState::on_battery ? kUploadGapOnBattery : kUploadGap;
  const Duration quiet_in = lag.power == PowerState::idle ? 0s : kQuietAfter - lag.since_last_change;
  return std::max<Duration>(0s,
                            std::min(std::max(quiet_in, gap - lag.since_last_upload), lag.max_lag - lag.behind_for));
}

}  // namespace vmroam
