// Counts how much of each segment a content map uses, by looking at what has changed since it last counted.
#pragma once

#include "agent/store/state.hpp"

namespace vmroam {

class SegmentUsage {
 public:
  // Bytes of the log, including headers and checksums, by segment. It leaves out those that are not used.
  using LiveBytes = std::map<uint32_t, uint64_t>;

  LiveBytes of(const ContentMap& content);

 private:
  ContentMap counted_;
  LiveBytes live_;
};

}  // namespace vmroam
