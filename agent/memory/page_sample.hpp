// The hashes of every sixteenth page of a guest, which tell cheaply how much of its memory has changed.
#pragma once

#include "agent/memory/stream_parser.hpp"
#include "common/hash.hpp"
#include "policies/warming.hpp"

namespace vmroam {

class PageSample {
 public:
  static constexpr uint64_t kStride = 16;

  // Returns whether a page of the sample held more than zeroes at the last look.
  bool has(uint64_t number) const { return at(last_, number / kStride) != 0; }

  // A look is begin(), add() with each page that is not all zeroes, and then one of the other two.
  void begin() { next_.assign(last_.size(), 0); }
  void add(uint64_t number, ByteView page) {
    if (number % kStride != 0) return;
    next_.resize(std::max<size_t>(next_.size(), number / kStride + 1));
    next_[number / kStride] = checksum(page);
  }
  // Returns what has changed. Pages that have become zeroes cost nothing, and do not count.
  Warming::Look end_look() {
    Warming::Look look;
    for (size_t index = 0; index < next_.size(); ++index) {
      if (next_[index] == 0) continue;
      if (next_[index] != at(sent_, index)) look.changed_bytes += kStride * kPageBytes;
      if (next_[index] != at(last_, index)) look.moving_bytes += kStride * kPageBytes;
    }
    last_ = next_;
    return look;
  }
  // Says that these pages have been sent.
  void end_round() { sent_ = last_ = next_; }

 private:
  static uint64_t at(const std::vector<uint64_t>& hashes, size_t index) {
    return index < hashes.size() ? hashes[index] : 0;
  }

  std::vector<uint64_t> sent_, last_, next_;
};

}  // namespace vmroam
