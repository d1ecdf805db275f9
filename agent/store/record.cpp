#include "agent/store/record.hpp"

#include <cstring>

#include "common/error.hpp"
#include "common/hash.hpp"

namespace vmroam {
namespace {

constexpr size_t kCheckedHeaderBytes = sizeof(RecordHeader) - kChecksumBytes;

}  // namespace

size_t framed_bytes(SectorRange range) {
  if (range.empty()) return 0;
  return range.bytes() + ((range.end - 1) / kBlockSectors - range.start / kBlockSectors + 1) * kChecksumBytes;
}

FrameSpan::FrameSpan(const Location& location, SectorRange range) {
  const SectorRange record{range.start - location.skip, range.start - location.skip + location.record_sectors};
  sectors = SectorRange{round_down(range.start, kBlockSectors), round_up(range.end, kBlockSectors)}.clipped_to(record);
  position = location.frames + framed_bytes({record.start, sectors.start});
  bytes = framed_bytes(sectors);
}

uint64_t RecordCodec::mask(LogPosition position) const {
  return checksum(memory_of(std::array{salt_, position.packed()}));
}

size_t RecordCodec::size_for(const RecordHeader& header, ByteView data) {
  if (header.has_blocks()) return sizeof header + framed_bytes(header.range);
  return sizeof header + (data.empty() ? 0 : data.size() + kChecksumBytes);
}

void RecordCodec::encode(RecordHeader header, ByteView data, LogPosition position, ByteSpan out) const {
  header.payload_bytes = out.size() - sizeof header;
  header.checksum = checksum(memory_of(header).first(kCheckedHeaderBytes)) ^ mask(position);
  std::memcpy(out.data(), &header, sizeof header);

  size_t offset = sizeof header;
  const auto add_frame = [&](ByteView part) {
    const ByteSpan frame = out.subspan(offset).first(part.size() + kChecksumBytes);
    std::memcpy(frame.data(), part.data(), part.size());
    const uint64_t sum = checksum(frame.first(part.size())) ^ mask(position + offset);
    std::memcpy(&frame[part.size()], &sum, sizeof sum);
    offset += frame.size();
  };
  if (header.has_blocks()) {
    for_each_aligned(header.range, kBlockSectors,
                     [&](SectorRange part) { add_frame(slice(data, header.range, part)); });
  } else if (!data.empty()) {
    add_frame(data);
  }
}

std::optional<RecordHeader> RecordCodec::decode_header(ByteView bytes, LogPosition position) const {
  RecordHeader header;
  if (bytes.size() < sizeof header) return std::nullopt;
  std::memcpy(&header, bytes.data(), sizeof header);
  if (header.magic != kRecordMagic ||
      header.checksum != (checksum(bytes.first(kCheckedHeaderBytes)) ^ mask(position))) {
    return std::nullopt;
  }
  require_known_version("the store's log", header.format, kLogVersion);
  const bool fits = header.range.start < header.range.end && header.range.end <= kAddressEnd;
  const bool blocks_fit =
      fits && header.range.sectors() <= kMaxRecordSectors && header.payload_bytes == framed_bytes(header.range);
  if ((header.has_blocks() && !blocks_fit) || (header.type == RecordType::zero && !fits) ||
      header.payload_bytes > UINT32_MAX - sizeof header - position.offset) {
    return std::nullopt;
  }
  return header;
}

uint64_t RecordCodec::hash_in(ByteView frame, LogPosition position) const {
  uint64_t stored = 0;
  std::memcpy(&stored, frame.last(kChecksumBytes).data(), sizeof stored);
  return stored ^ mask(position);
}

bool RecordCodec::frame_is_intact(ByteView frame, LogPosition position) const {
  return frame.size() > kChecksumBytes &&
         checksum(frame.first(frame.size() - kChecksumBytes)) == hash_in(frame, position);
}

bool RecordCodec::payload_is_intact(const RecordHeader& header, ByteView payload, LogPosition position) const {
  if (payload.size() != header.payload_bytes) return false;
  if (!header.has_blocks()) return payload.empty() || frame_is_intact(payload, position);
  bool intact = true;
  size_t offset = 0;
  for_each_aligned(header.range, kBlockSectors, [&](SectorRange part) {
    intact = intact && frame_is_intact(payload.subspan(offset, framed_bytes(part)), position + offset);
    offset += framed_bytes(part);
  });
  return intact;
}

void RecordCodec::unframe(const FrameSpan& span, ByteView frames, SectorRange range, ByteSpan out,
                          std::vector<SectorRange>& damaged) const {
  size_t offset = 0;
  for_each_aligned(span.sectors, kBlockSectors, [&](SectorRange part) {
    const size_t size = framed_bytes(part);
    const SectorRange wanted = part.clipped_to(range);
    if (offset + size <= frames.size() && frame_is_intact(frames.subspan(offset, size), span.position + offset)) {
      copy_bytes(slice(frames.subspan(offset), part, wanted), slice(out, range, wanted));
    } else if (!damaged.empty() && damaged.back().end == wanted.start) {
      damaged.back().end = wanted.end;
    } else {
      damaged.push_back(wanted);
    }
    offset += size;
  });
}

}  // namespace vmroam
