#include "policies/read_ahead.hpp"

namespace vmroam {
namespace {

constexpr size_t kMaxStreams = 16;
// Readers skip a little, and requests that are in flight together arrive out of order.
constexpr Sector kSlack = 64 * kKiB / kSectorBytes;
constexpr Sector kMinAhead = 64 * kKiB / kSectorBytes;
constexpr Sector kMaxAhead = 32 * kMiB / kSectorBytes;
constexpr Sector kNeighbourhood = 128 * kKiB / kSectorBytes;

// So that one large copy does not push out all the small files.
constexpr Sector kLongestUsedRange = 16 * kMiB / kSectorBytes;
constexpr uint64_t kMaxUsageBytes = kGiB;

template <class Ranges>
bool extend_last(Ranges& ranges, SectorRange range) {
  if (ranges.empty() || range.start < ranges.back().start || range.start > ranges.back().end) return false;
  ranges.back().end = std::max(ranges.back().end, range.end);
  return true;
}

std::vector<SectorRange> without_repeats(std::vector<SectorRange> ranges, const std::vector<SectorRange>& then) {
  ranges.insert(ranges.end(), then.begin(), then.end());
  std::vector<SectorRange> result;
  RangeSet seen;
  for (SectorRange range : ranges) {
    range.end = std::min(range.end, range.start + kLongestUsedRange);
    seen.visit_gaps(range, {}, [&](SectorRange part) {
      if (result.size() < kMaxUsageRanges) result.push_back(part);
    });
    seen.assign(range);
    if (seen.bytes() >= kMaxUsageBytes) break;
  }
  return result;
}

}  // namespace

SectorRange ReadAhead::note_read(SectorRange read) {
  const auto found = std::ranges::find_if(streams_, [&](const Stream& stream) {
    return read.start <= stream.end + std::max(kSlack, stream.consumed / 8) && read.end + stream.consumed >= stream.end;
  });
  if (found == streams_.end()) {
    if (streams_.size() == kMaxStreams) streams_.pop_back();
    streams_.push_front({read.end, read.sectors(), read.end});
    return {};
  }
  std::rotate(streams_.begin(), found, found + 1);
  Stream& stream = streams_.front();
  if (read.end <= stream.end) return {};
  stream.consumed = std::min(stream.consumed + read.sectors(), kMaxAhead);
  stream.end = read.end;

  const Sector ahead = std::clamp(4 * stream.consumed, kMinAhead, kMaxAhead);
  const SectorRange next{std::max(stream.end, stream.fetched_until),
                         std::min(round_up(stream.end + ahead, kBlockSectors), kAddressEnd)};
  if (next.empty() || next.sectors() < ahead / 8) return {};
  stream.fetched_until = next.end;
  return next;
}

SectorRange neighbourhood(SectorRange miss) {
  return {round_down(miss.start, kNeighbourhood), round_up(miss.end, kNeighbourhood)};
}

void UsageRecorder::note(SectorRange range, bool is_read) {
  if (booting_ && is_read && !extend_last(boot_, range) && boot_.size() < kMaxUsageRanges) boot_.push_back(range);
  if (extend_last(recent_, range)) return;
  if (recent_.size() == kMaxUsageRanges) recent_.pop_front();
  recent_.push_back(range);
}

Usage UsageRecorder::merged_with(const Usage& earlier) const {
  return {earlier.stamp, without_repeats(boot_, earlier.boot),
          without_repeats({recent_.rbegin(), recent_.rend()}, earlier.recent)};
}

}  // namespace vmroam
