// Decides what kind of link leads to a peer, and measures its rate.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "common/time.hpp"

namespace vmroam {

// The kinds go from the most willing to carry background data to the least.
enum class LinkKind { lan, wan, metered };

// Returns "lan", "wan" or "metered".
std::string_view name_of(LinkKind kind);

// Measures a rate over the last second or so.
class RateMeter {
 public:
  explicit RateMeter(Duration memory = 1s) : memory_(memory) {}

  // Counts bytes that have just crossed.
  void add(Instant now, uint64_t bytes);
  // Returns the recent rate, which decays to 0 while nothing is added.
  double bytes_per_second(Instant now) const;

 private:
  double decayed(Instant now) const;

  Duration memory_;
  Instant first_, last_;
  double bytes_ = 0;
};

// Tells a LAN from a WAN by one path's round trips and throughput. A new path needs a new one.
class LinkClassifier {
 public:
  // Notes the path's round trip, which should be the least of the last few.
  void note_round_trip(Instant now, Duration round_trip);
  // Notes bulk data that has crossed. `backlogged` says that nothing but the link held these bytes back.
  void note_bulk(Instant now, uint64_t bytes, bool backlogged);

  // Returns `lan` or `wan`, or nothing before the first round trip.
  std::optional<LinkKind> kind(Instant now) const;

 private:
  std::optional<bool> near_;
  Instant last_bulk_;
  Instant busy_since_ = kNever;
  uint64_t busy_bytes_ = 0;
  Instant slow_until_;
};

}  // namespace vmroam
