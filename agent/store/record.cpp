#include "agent/store/record.hpp"

#include <cstring>

#include "common/compression.hpp"
#include "common/hash.hpp"
#include "common/os/loop.hpp"

namespace vmroam {
namespace {

constexpr size_t kCheckedHeaderBytes = sizeof(RecordHeader) - kChecksumBytes;
// The trials for one frame take time by the square of its size, and version 1 had frames of any size.
constexpr size_t kMaxCorrectedBytes = 32 * kKiB;

// Flips each bit in turn until `is_right()`, and says whether that came about.
template <class Check>
bool correct_one_bit(ByteSpan bytes, const Check& is_right) {
  for (uint8_t& byte : bytes) {
    for (unsigned bit = 1; bit <= UINT8_MAX; bit *= 2) {
      byte ^= bit;
      if (is_right()) return true;
      byte ^= bit;
    }
  }
  return false;
}

// Calls `visit` with the offset in the record, and the size, of each frame's data.
template <class Visit>
void for_each_frame(const RecordHeader& header, ByteView record, const Visit& visit) {
  size_t offset = sizeof header;
  const auto next = [&](size_t size) { visit(std::exchange(offset, offset + size + kChecksumBytes), size); };
  if (header.is_packed()) return next(header.payload_bytes - kChecksumBytes);
  if (header.has_blocks())
    return for_each_aligned(header.range, kBlockSectors, [&](SectorRange part) { next(part.bytes()); });
  while (offset < record.size()) next(std::min(kBlockBytes, record.size() - offset - kChecksumBytes));
}

}  // namespace

size_t framed_bytes(SectorRange range) {
  if (range.empty()) return 0;
  return range.bytes() + ((range.end - 1) / kBlockSectors - range.start / kBlockSectors + 1) * kChecksumBytes;
}

std::optional<Bytes> pack_blocks(ByteView blocks) {
  Bytes packed = compress(blocks, 1);
  return packed.size() + kChecksumBytes < blocks.size() * 7 / 8 ? std::optional(std::move(packed)) : std::nullopt;
}

Location Location::of(const RecordHeader& header, LogPosition position) {
  return {position + sizeof header, 0, static_cast<uint32_t>(header.has_blocks() ? header.range.sectors() : 0),
          static_cast<uint32_t>(header.is_packed() ? header.payload_bytes : 0)};
}

FrameSpan::FrameSpan(const Location& location, SectorRange range)
    : sectors{range.start - location.skip, range.start - location.skip + location.record_sectors},
      position(location.frames),
      bytes(location.packed_bytes),
      is_packed(location.packed_bytes != 0) {
  if (is_packed) return;
  const SectorRange record = sectors;
  sectors = SectorRange{round_down(range.start, kBlockSectors), round_up(range.end, kBlockSectors)}.clipped_to(record);
  position = location.frames + framed_bytes({record.start, sectors.start});
  bytes = framed_bytes(sectors);
}

uint64_t RecordCodec::mask(LogPosition position) const {
  return checksum(memory_of(std::array{salt_, position.packed()}));
}

size_t RecordCodec::size_for(const RecordHeader& header, ByteView data) {
  if (header.has_blocks())
    return sizeof header +
           (data.size() < header.range.bytes() ? data.size() + kChecksumBytes : framed_bytes(header.range));
  return sizeof header + data.size() + round_up(data.size(), kBlockBytes) / kBlockBytes * kChecksumBytes;
}

RecordHeader RecordCodec::encode(RecordHeader header, ByteView data, LogPosition position, ByteSpan out) const {
  header = frame(header, data, out);
  seal(header, position, out);
  return header;
}

RecordHeader RecordCodec::frame(RecordHeader header, ByteView data, ByteSpan out) {
  header.payload_bytes = out.size() - sizeof header;
  for_each_frame(header, out, [&](size_t offset, size_t size) {
    const ByteSpan part = out.subspan(offset, size);
    copy_bytes(data.first(size), part);
    data = data.subspan(size);
    copy_bytes(memory_of(checksum(part)), out.subspan(offset + size));
  });
  return header;
}

void RecordCodec::seal(RecordHeader& header, LogPosition position, ByteSpan record) const {
  header.checksum = checksum(memory_of(header).first(kCheckedHeaderBytes)) ^ mask(position);
  copy_bytes(memory_of(header), record);
  for_each_frame(header, record, [&](size_t offset, size_t size) {
    const ByteSpan whole = record.subspan(offset, size + kChecksumBytes);
    copy_bytes(memory_of(hash_in(whole, position + offset)), whole.subspan(size));
  });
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
      fits && (header.is_packed()
                   ? header.range.sectors() <= kMaxPackedSectors && header.payload_bytes > kChecksumBytes
                   : header.range.sectors() <= kMaxRecordSectors && header.payload_bytes == framed_bytes(header.range));
  // Recovery makes the files as long as this says. The first segment is number 1.
  const bool synced_fits = header.synced <= position && (header.synced.segment != 0 || header.synced.offset == 0);
  if (!synced_fits || (header.has_blocks() && !blocks_fit) || (header.type == RecordType::zero && !fits) ||
      header.payload_bytes > UINT32_MAX - sizeof header - position.offset) {
    return std::nullopt;
  }
  return header;
}

std::optional<RecordHeader> RecordCodec::correct_header(ByteView bytes, LogPosition position) const {
  std::array<uint8_t, sizeof(RecordHeader)> trial{};
  if (bytes.size() < trial.size()) return std::nullopt;
  copy_bytes(bytes.first(trial.size()), trial);
  std::optional<RecordHeader> header;
  correct_one_bit(trial, [&] { return (header = decode_header(trial, position)).has_value(); });
  return header;
}

std::optional<RecordCodec> RecordCodec::of_segment(ByteView bytes, uint32_t segment) {
  RecordHeader begin;
  if (bytes.size() < sizeof begin) return std::nullopt;
  copy_bytes(bytes.first(sizeof begin), writable_memory_of(begin));
  const auto fits = [&] { return RecordCodec(number(begin.vm)).decode_header(memory_of(begin), {segment, 0}); };
  if (!fits() && !correct_one_bit(writable_memory_of(begin), fits)) return std::nullopt;
  return RecordCodec(number(begin.vm));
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

std::optional<Bytes> RecordCodec::decode_data(const RecordHeader& header, ByteView payload, LogPosition position,
                                              bool& corrected) const {
  if (payload.size() != header.payload_bytes) return std::nullopt;
  const size_t frame_bytes = header.format == 1 ? payload.size() : kBlockBytes + kChecksumBytes;
  Bytes data;
  for (size_t at = 0; at < payload.size(); at += frame_bytes) {
    const ByteView stored = payload.subspan(at, std::min(frame_bytes, payload.size() - at));
    data.insert(data.end(), stored.begin(), stored.end());
    const ByteSpan frame = ByteSpan(data).last(stored.size());
    const auto is_right = [&] { return frame_is_intact(frame, position + at); };
    if (!is_right()) {
      if (frame.size() > kMaxCorrectedBytes || !correct_one_bit(frame, is_right)) return std::nullopt;
      corrected = true;
    }
    data.resize(data.size() - kChecksumBytes);
  }
  return data;
}

bool RecordCodec::blocks_are_intact(const RecordHeader& header, ByteView payload, LogPosition position) const {
  if (payload.size() != header.payload_bytes) return false;
  if (header.is_packed()) return frame_is_intact(payload, position);
  bool intact = true;
  size_t offset = 0;
  for_each_aligned(header.range, kBlockSectors, [&](SectorRange part) {
    intact = intact && frame_is_intact(payload.subspan(offset, framed_bytes(part)), position + offset);
    offset += framed_bytes(part);
  });
  return intact;
}

// Readers go through a record in several steps, so each thread keeps the last one.
bool RecordCodec::unpack(const FrameSpan& span, ByteView frame, SectorRange range, ByteSpan out) const {
  thread_local Bytes blocks;
  thread_local std::optional<std::array<uint64_t, 3>> kept;
  if (frame.size() != span.bytes || !frame_is_intact(frame, span.position) || !span.sectors.contains(range))
    return false;
  const std::array<uint64_t, 3> wanted{mask(span.position), hash_in(frame, span.position), span.sectors.bytes()};
  if (std::exchange(kept, std::nullopt) != wanted) {
    blocks.resize(span.sectors.bytes());
    if (attempt([&] { decompress(frame.first(frame.size() - kChecksumBytes), blocks); })) return false;
  }
  kept = wanted;
  copy_bytes(slice(ByteView(blocks), span.sectors, range), out);
  return true;
}

void RecordCodec::unframe(const FrameSpan& span, ByteView frames, SectorRange range, ByteSpan out,
                          std::vector<SectorRange>& damaged) const {
  if (span.is_packed) {
    if (!unpack(span, frames, range, out)) damaged.push_back(range);
    return;
  }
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
