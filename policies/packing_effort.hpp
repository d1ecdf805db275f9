// Chooses how hard to pack pages: as hard as the processor can while it keeps the link busy.
#pragma once

#include <array>
#include <utility>

#include "common/time.hpp"

namespace vmroam {

class PackingEffort {
 public:
  explicit PackingEffort(bool is_near) : step_(is_near ? 0 : 3) {}

  // Returns the level of zstd to use now.
  int level() const { return kLevels.at(step_); }

  // Notes that pages were packed from `began` to `ended`. `has_more` says that others are waiting.
  void note(Instant began, Instant ended, bool has_more) {
    if (busy_ == 0s) since_ = began;
    busy_ = has_more ? busy_ + (ended - began) : 0s;
    if (!has_more || ended - since_ < 1500ms) return;
    const double share = seconds_in(std::exchange(busy_, 0s)) / seconds_in(ended - since_);
    // A change costs what has been packed so far as a dictionary, so the limits are far apart.
    if (share > 0.85 && step_ > 0) highest_ = --step_;
    if (share < 0.3 && step_ < highest_) ++step_;
  }

 private:
  // Each takes about twice as long as the one before.
  static constexpr std::array kLevels = {1, 3, 6, 9, 12};

  size_t step_;
  size_t highest_ = kLevels.size() - 1;
  Instant since_;
  Duration busy_ = 0s;
};

}  // namespace vmroam
