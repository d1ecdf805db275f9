#include "agent/store/segment_usage.hpp"

#include <unordered_map>

namespace vmroam {
namespace {

uint64_t bytes_in_log(const ContentMap::Entry& entry) {
  const Location& at = entry.value;
  return sizeof(RecordHeader) +
         (at.packed_bytes == 0 ? framed_bytes(entry.range)
                               : at.packed_bytes * entry.range.sectors() / std::max<Sector>(at.record_sectors, 1));
}

}  // namespace

SegmentUsage::LiveBytes SegmentUsage::of(const ContentMap& content) {
  std::unordered_map<uint32_t, uint64_t> changes;
  content.visit_unshared(counted_, 0,
                         [&](const auto& entry) { changes[entry.value.frames.segment] += bytes_in_log(entry); });
  counted_.visit_unshared(content, 0,
                          [&](const auto& entry) { changes[entry.value.frames.segment] -= bytes_in_log(entry); });
  for (const auto& [segment, change] : changes) {
    if ((live_[segment] += change) == 0) live_.erase(segment);
  }
  counted_ = content;
  return live_;
}

}  // namespace vmroam
