// Detects a duplicate key from the incarnations of one member's daemon that we have heard from. An incarnation is one
// process, and has a random number. One daemon's incarnations follow each other, so two that overlap are two machines
// with one key: a data folder has been copied.
#pragma once

#include <algorithm>
#include <cstdint>
#include <map>

#include "common/time.hpp"

namespace vmroam {

// Two machines count as sharing a key until one has been silent for so long.
constexpr Duration kDuplicateKeyMemory = 15s;

class Incarnations {
 public:
  // Notes a message from an incarnation. If it is an answer, `asked` is when we sent the ping. Only that proves that it
  // was alive then, since any other message may be an old one.
  void note(uint64_t incarnation, Instant now, Instant asked = {}) {
    Incarnation& known = incarnations_.try_emplace(incarnation, Incarnation{now, now, {}}).first->second;
    known.last_heard = now;
    if (asked <= now) known.alive_at = std::max(known.alive_at, asked);
    if (incarnations_.size() > kMaxIncarnations)
      incarnations_.erase(
          std::ranges::min_element(incarnations_, {}, [](const auto& entry) { return entry.second.last_heard; }));
  }
  // Forgets an incarnation that has said goodbye.
  void end(uint64_t incarnation) { incarnations_.erase(incarnation); }

  // Returns whether two incarnations were alive at once, and both have been heard within kDuplicateKeyMemory.
  bool overlap(Instant now) const {
    const auto outlives = [&](const Incarnation& one, const Incarnation& other) {
      return one.alive_at > other.first_heard && now - one.last_heard < kDuplicateKeyMemory;
    };
    return std::ranges::any_of(incarnations_, [&](const auto& one) {
      return std::ranges::any_of(incarnations_, [&](const auto& other) {
        return one.first < other.first && outlives(one.second, other.second) && outlives(other.second, one.second);
      });
    });
  }

 private:
  static constexpr size_t kMaxIncarnations = 4;

  struct Incarnation {
    Instant first_heard;
    Instant last_heard;
    Instant alive_at;
  };

  std::map<uint64_t, Incarnation> incarnations_;
};

}  // namespace vmroam
