#include "agent/store/recovery.hpp"

#include <charconv>

namespace vmroam {
namespace {

struct Found {
  LogPosition position;
  RecordHeader header;
  bool intact;
  Bytes change;
};

// Finds every record from `from` on, also those behind damage.
void scan_segment(File& file, const RecordCodec& codec, LogPosition from, Bytes& buffer, std::vector<Found>& found) {
  buffer.resize(std::max<uint64_t>(file.size_bytes(), from.offset) - from.offset);
  const ByteView bytes = ByteView(buffer).first(file.read(from.offset, buffer));
  for (size_t offset = 0; offset < bytes.size();) {
    const std::optional<RecordHeader> header = codec.decode_header(bytes.subspan(offset), from + offset);
    if (!header) {
      offset = text_of(bytes).find(text_of(memory_of(kRecordMagic)), offset + 1);
      continue;
    }
    ByteView payload = bytes.subspan(offset + sizeof *header);
    payload = payload.first(std::min<size_t>(payload.size(), header->payload_bytes));
    const bool intact = codec.payload_is_intact(*header, payload, from + offset + sizeof *header);
    found.push_back({from + offset, *header, intact, {}});
    if (intact && header->type == RecordType::change && !payload.empty()) {
      found.back().change.assign(payload.begin(), payload.end() - kChecksumBytes);
    }
    offset += header->record_bytes();
  }
}

bool follows(const Found& record, LogPosition end) {
  if (record.header.type != RecordType::begin) return record.position == end;
  return record.position == LogPosition{end.segment + 1, 0} && LogPosition::unpack(record.header.range.start) == end;
}

}  // namespace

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

SegmentSizes recover_log(FileSystem& files, const std::string& directory, const RecordCodec& codec, LogPosition start,
                         SegmentSizes indexed, const Replay& replay) {
  const auto open = [&](uint32_t segment) {
    return files.open(segment_path(directory, segment), FileSystem::IfMissing::fail);
  };
  const std::vector<uint32_t> present = list_segments(files, directory);
  std::vector<Found> found;
  Bytes buffer;
  for (const uint32_t segment : present) {
    if (segment >= start.segment)
      scan_segment(*open(segment), codec, std::max(start, LogPosition{segment, 0}), buffer, found);
  }
  buffer = Bytes();  // the maps need the room
  LogPosition durable = start;
  for (const Found& record : found) durable = std::max(durable, record.header.synced);

  SegmentSizes segments = std::move(indexed);
  LogPosition end = start;
  for (const Found& record : found) {
    const bool rotten_blocks = record.header.has_blocks() && record.position < durable;
    if (!follows(record, end) || !(record.intact || rotten_blocks)) break;
    const auto sectors = static_cast<uint32_t>(record.header.range.sectors());
    replay(record.header, {record.position + sizeof record.header, 0, sectors}, record.change);
    end = record.position + record.header.record_bytes();
    segments[end.segment] = end.offset;
  }
  if (end < durable) fail("{} is damaged at byte {}", segment_path(directory, end.segment), end.offset);

  // Later segments go first: once we append again, nothing behind the cut may come back.
  for (const uint32_t segment : present) {
    if (!segments.contains(segment)) files.remove(segment_path(directory, segment));
  }
  files.sync_directory(directory);
  for (auto it = segments.lower_bound(start.segment); it != segments.end(); ++it) {
    const std::unique_ptr<File> file = open(it->first);
    if (file->size_bytes() != it->second) file->truncate(it->second);
    file->sync();
  }
  return segments;
}

}  // namespace vmroam
