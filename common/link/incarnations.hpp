// The lives of one member's daemon that we have heard from. A life is one process, and has a random number. One
// daemon's lives follow each other, so two that overlap are two machines with one key: a data folder has been copied.
#pragma once

#include <algorithm>
#include <cstdint>
#include <map>

#include "common/time.hpp"

namespace vmroam {

// Two machines count as sharing a key until one has been silent for so long.
constexpr Duration kTwinMemory = 15s;

class Lives {
 public:
  // `asked` is when we sent the ping that it has just answered, if this is an answer. Only that proves that it was
  // alive then, since any other message may be an old one.
  void note(uint64_t life, Instant now, Instant asked = {}) {
    Life& known = lives_.try_emplace(life, Life{now, now, {}}).first->second;
    known.last_heard = now;
    if (asked <= now) known.alive_at = std::max(known.alive_at, asked);
    if (lives_.size() > kMaxLives)
      lives_.erase(std::ranges::min_element(lives_, {}, [](const auto& entry) { return entry.second.last_heard; }));
  }
  void end(uint64_t life) { lives_.erase(life); }

  bool overlap(Instant now) const {
    const auto outlives = [&](const Life& one, const Life& other) {
      return one.alive_at > other.first_heard && now - one.last_heard < kTwinMemory;
    };
    return std::ranges::any_of(lives_, [&](const auto& one) {
      return std::ranges::any_of(lives_, [&](const auto& other) {
        return one.first < other.first && outlives(one.second, other.second) && outlives(other.second, one.second);
      });
    });
  }

 private:
  static constexpr size_t kMaxLives = 4;

  struct Life {
    Instant first_heard;
    Instant last_heard;
    Instant alive_at;
  };

  std::map<uint64_t, Life> lives_;
};

}  // namespace vmroam
