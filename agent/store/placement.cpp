#include "agent/store/placement.hpp"

namespace vmroam {
namespace {

// Copying so much in vain costs less than another system call.
constexpr size_t kMaxGapBytes = 8 * kKiB;
// It is checked and copied while it is still in the processor's cache.
constexpr size_t kMaxJoinedBytes = 256 * kKiB;

}  // namespace

bool place(const ExtentMap& map, const ContentMap& content, SectorRange range, std::vector<Placed>& placed) {
  bool whole = true;
  map.visit(range, [&](const Extent& extent) {
    if (has_data(extent.value)) whole = place({extent.value, extent.range}, content, placed) == extent.range.sectors();
    return whole;
  });
  return whole;
}

Sector place(const Piece& piece, const ContentMap& content, std::vector<Placed>& placed) {
  Sector found = 0;
  content.visit(piece.range, piece.version, [&](const ContentMap::Entry& entry) {
    placed.push_back({{entry.space, entry.range}, entry.value});
    return (found += entry.range.sectors()) < piece.range.sectors();
  });
  return found;
}

void append_unmoved(const Placed& placed, const ContentMap& content, std::vector<Piece>& pieces) {
  content.visit(placed.piece.range, placed.piece.version, [&](const ContentMap::Entry& now) {
    if (now.value == placed.location.advanced(now.range.start - placed.piece.range.start))
      append_piece(pieces, {now.space, now.range});
  });
}

Neighbours::Neighbours(std::span<const Placed> placed) {
  const FrameSpan first = placed.front().frames();
  position = first.position;
  bytes = first.bytes;
  for (; count < placed.size(); ++count) {
    const FrameSpan next = placed[count].frames();
    if (next.position < position || next.position > position + bytes + kMaxGapBytes) break;
    const size_t end = next.position.offset - position.offset + next.bytes;
    if (end > kMaxJoinedBytes) break;
    bytes = std::max(bytes, end);
  }
}

size_t reads_for(std::span<const Placed> placed) {
  size_t reads = 0;
  for (; !placed.empty(); ++reads) placed = placed.subspan(Neighbours(placed).count);
  return reads;
}

}  // namespace vmroam
