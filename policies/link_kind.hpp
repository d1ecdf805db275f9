// What kind of link leads to a peer.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "common/time.hpp"

namespace vmroam {

// From the most willing to carry background data to the least.
enum class LinkKind { lan, wan, metered };

std::string_view name_of(LinkKind kind);

// Measures a rate over the last second or so.
class RateMeter {
 public:
  explicit RateMeter(Duration memory = 1s) : memory_(memory) {}

  void add(Instant now, uint64_t bytes);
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
  // The least of the last few round trips.
  void note_round_trip(Instant now, Duration round_trip);
  // `backlogged` says that nothing but the link held these bytes back.
  void note_bulk(Instant now, uint64_t bytes, bool backlogged);

  // Nothing before the first round trip.
  std::optional<LinkKind> kind(Instant now) const;

 private:
  std::optional<bool> near_;
  Instant last_bulk_;
  Instant busy_since_ = kNever;
  uint64_t busy_bytes_ = 0;
  Instant slow_until_;
};

}  // namespace vmroam
