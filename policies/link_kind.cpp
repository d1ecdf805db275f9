#include "policies/link_kind.hpp"

#include <algorithm>
#include <cmath>

namespace vmroam {
namespace {

constexpr Duration kNearBelow = 5ms;
constexpr Duration kFarAbove = 8ms;
// Our own bulk data queues on the link, and the pings wait behind it.
constexpr Duration kFarAboveWhenBusy = 35ms;
constexpr Duration kBusyMemory = 5s;

constexpr double kSlowBytesPerSecond = 30e6 / 8;
constexpr Duration kThroughputSample = 2s;
constexpr Duration kLongestPause = 500ms;
constexpr Duration kSlowMemory = 10min;

}  // namespace

std::string_view name_of(LinkKind kind) {
  if (kind == LinkKind::lan) return "lan";
  return kind == LinkKind::wan ? "wan" : "metered";
}

double RateMeter::decayed(Instant now) const {
  return bytes_ * std::exp(-seconds_in(now - last_) / seconds_in(memory_));
}

void RateMeter::add(Instant now, uint64_t bytes) {
  if (bytes_ == 0 || now - last_ > 5 * memory_) first_ = now;
  bytes_ = decayed(now) + static_cast<double>(bytes);
  last_ = now;
}

double RateMeter::bytes_per_second(Instant now) const {
  if (now - last_ > 5 * memory_) return 0;
  // A meter that has just begun has seen less than its whole memory.
  const double seen = 1 - std::exp(-seconds_in(now - first_) / seconds_in(memory_));
  return decayed(now) / (seconds_in(memory_) * std::max(seen, 0.25));
}

void LinkClassifier::note_round_trip(Instant now, Duration round_trip) {
  if (!near_.value_or(false)) {
    near_ = round_trip < kNearBelow;
  } else {
    near_ = round_trip < (now - last_bulk_ < kBusyMemory ? kFarAboveWhenBusy : kFarAbove);
  }
}

void LinkClassifier::note_bulk(Instant now, uint64_t bytes, bool backlogged) {
  if (!backlogged || busy_since_ == kNever || now - last_bulk_ > kLongestPause) {
    busy_since_ = backlogged ? now : kNever;
    busy_bytes_ = 0;
  } else if (busy_bytes_ += bytes; now - busy_since_ >= kThroughputSample) {
    const bool slow = static_cast<double>(busy_bytes_) / seconds_in(now - busy_since_) < kSlowBytesPerSecond;
    slow_until_ = slow ? now + kSlowMemory : now;
    busy_since_ = now;
    busy_bytes_ = 0;
  }
  last_bulk_ = now;
}

std::optional<LinkKind> LinkClassifier::kind(Instant now) const {
  if (!near_) return std::nullopt;
  return *near_ && now >= slow_until_ ? LinkKind::lan : LinkKind::wan;
}

}  // namespace vmroam
