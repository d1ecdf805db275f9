// Sectors and ranges of them.  A VM's disks and attachments are "volumes", laid side by side in one address space of
// 512-byte sectors.
#pragma once

#include <algorithm>
#include <cstdint>

#include "common/bytes.hpp"

namespace vmroam {

using Sector = uint64_t;

constexpr uint64_t kSectorBytes = 512;
constexpr uint64_t kBlockBytes = 4096;
constexpr Sector kBlockSectors = kBlockBytes / kSectorBytes;

constexpr uint64_t kMaxVolumeBytes = 16 * kTiB;
constexpr Sector kVolumeSectors = kMaxVolumeBytes / kSectorBytes;
constexpr uint32_t kMaxVolumes = 64;
constexpr Sector kAddressEnd = kVolumeSectors * kMaxVolumes;

constexpr uint64_t round_down(uint64_t value, uint64_t unit) { return value / unit * unit; }
constexpr uint64_t round_up(uint64_t value, uint64_t unit) { return (value + unit - 1) / unit * unit; }
// Returns how many sectors it takes to hold `bytes`.
constexpr Sector sectors_for(uint64_t bytes) { return round_up(bytes, kSectorBytes) / kSectorBytes; }

// The sectors from `start` up to, but not including, `end`.
struct SectorRange {
  Sector start = 0;
  Sector end = 0;

  bool operator==(const SectorRange&) const = default;
  Sector sectors() const { return end - start; }
  uint64_t bytes() const { return sectors() * kSectorBytes; }
  bool empty() const { return end <= start; }
  bool contains(SectorRange other) const { return start <= other.start && other.end <= end; }
  // Returns the part that also lies in `other`, which may be empty.
  SectorRange clipped_to(SectorRange other) const {
    const Sector from = std::max(start, other.start);
    return {from, std::max(from, std::min(end, other.end))};
  }
};

constexpr SectorRange kEverywhere{0, kAddressEnd};

// Returns the bytes of `part` within `buffer`, which holds `whole`. `whole` must contain `part`.
template <class Span>
Span slice(Span buffer, SectorRange whole, SectorRange part) {
  return buffer.subspan((part.start - whole.start) * kSectorBytes, part.bytes());
}

// Calls `visit` with each stretch of `range` that lies between two multiples of `unit`.
template <class Visit>
void for_each_aligned(SectorRange range, Sector unit, Visit&& visit) {
  while (!range.empty()) {
    const Sector end = std::min(range.end, round_down(range.start, unit) + unit);
    visit(SectorRange{range.start, end});
    range.start = end;
  }
}

}  // namespace vmroam
