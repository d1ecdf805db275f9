#include "agent/store/log_scan.hpp"

#include <charconv>

namespace vmroam {
namespace {

// What the disk cannot read stays zeroes, and does not take its neighbours along.
Bytes read_segment_from(File& file, uint64_t offset) {
  Bytes bytes(std::max(file.size_bytes(), offset) - offset);
  if (!attempt([&] { bytes.resize(file.read(offset, bytes)); })) return bytes;
  for_each_aligned({offset, offset + bytes.size()}, kBlockBytes, [&](SectorRange part) {
    const ByteSpan page = ByteSpan(bytes).subspan(part.start - offset, part.end - part.start);
    if (attempt([&] { file.read(part.start, page); })) clear_bytes(page);
  });
  return bytes;
}

}  // namespace

bool FoundRecord::follows(LogPosition last) const {
  if (header.type != RecordType::begin) return position == last;
  return position == LogPosition{last.segment + 1, 0} && LogPosition::unpack(header.range.start) == last;
}

std::vector<uint32_t> list_segments(FileSystem& files, const std::string& directory) {
  std::vector<uint32_t> segments;
  for (const std::string& name : files.list(directory)) {
    uint32_t segment = 0;
    std::from_chars(name.data(), name.data() + name.size(), segment);
    if (segment_path("", segment) == "/" + name) segments.push_back(segment);
  }
  std::ranges::sort(segments);
  return segments;
}

void scan_segment(FileSystem& files, const std::string& directory, const RecordCodec& codec, LogPosition from,
                  std::vector<FoundRecord>& found) {
  const Bytes buffer =
      read_segment_from(*files.open(segment_path(directory, from.segment), FileSystem::IfMissing::fail), from.offset);
  const ByteView bytes(buffer);
  for (size_t offset = 0, expected = 0; offset < bytes.size();) {
    std::optional<RecordHeader> header = codec.decode_header(bytes.subspan(offset), from + offset);
    const bool corrected = !header;
    if (!header && offset == expected) header = codec.correct_header(bytes.subspan(offset), from + offset);
    if (!header) {
      offset = text_of(bytes).find(text_of(memory_of(kRecordMagic)), offset + 1);
      continue;
    }
    FoundRecord& record = found.emplace_back(FoundRecord{from + offset, *header, false, corrected});
    ByteView payload = bytes.subspan(offset + sizeof *header);
    payload = payload.first(std::min<size_t>(payload.size(), header->payload_bytes));
    if (header->has_blocks()) {
      record.intact = codec.blocks_are_intact(*header, payload, record.location().frames);
    } else if (std::optional<Bytes> data =
                   codec.decode_data(*header, payload, record.location().frames, record.corrected)) {
      record.intact = true;
      record.data = std::move(*data);
    }
    expected = offset += header->record_bytes();
  }
}

std::vector<FoundRecord> scan_log(FileSystem& files, const std::string& directory, const RecordCodec& codec,
                                  LogPosition from) {
  std::vector<FoundRecord> found;
  for (const uint32_t segment : list_segments(files, directory)) {
    if (segment >= from.segment) scan_segment(files, directory, codec, std::max(from, LogPosition{segment, 0}), found);
  }
  return found;
}

}  // namespace vmroam
