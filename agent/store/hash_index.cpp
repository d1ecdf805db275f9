#include "agent/store/hash_index.hpp"

#include <bit>

#include "common/hash.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kMinBuckets = 1 << 14;  // 1 MiB
constexpr uint64_t kMaxBuckets = 1 << 22;  // 256 MiB, for 64 GiB of blocks
constexpr size_t kChunkBytes = 2 * kMiB;

}  // namespace

HashIndex::HashIndex(FileSystem& files, const std::string& path, SegmentLog& log) : log_(log), table_(files, path) {
  // A power cut may have taken the end of the log that it had read.
  if (table_.mark() > log.end().packed()) attempt([&] { table_.set_mark(log.end().packed()); });
}

bool HashIndex::is_behind() const { return table_.mark() < log_.end().packed(); }

void HashIndex::fit_to_log() {
  if (std::exchange(fitted_at_segment_, log_.end().segment) == fitted_at_segment_ && table_.buckets() != 0) return;
  uint64_t blocks = 0;
  for (const auto& [segment, size] : log_.segments()) blocks += size / kBlockBytes;
  if (table_.buckets() < std::clamp(blocks / 2, kMinBuckets, kMaxBuckets))
    table_.reset(std::clamp(std::bit_ceil(blocks), kMinBuckets, kMaxBuckets));
}

void HashIndex::catch_up(uint64_t budget_bytes) {
  if (!is_behind()) return;
  const Lock lock(writing_);
  fit_to_log();
  LogPosition cursor = LogPosition::unpack(table_.mark());
  Bytes chunk;
  for (uint64_t done = 0; done < budget_bytes && cursor < log_.end();) {
    const std::optional<LogPosition> end = log_.end_of_next(cursor.segment);
    if (!end) break;
    cursor = std::max(cursor, {end->segment, 0});
    if (cursor >= *end) {
      cursor = {end->segment + 1, 0};
      continue;
    }
    chunk.resize(std::min<size_t>(kChunkBytes, end->offset - cursor.offset));
    const size_t used = index_records(ByteView(chunk).first(log_.read(cursor, chunk)), cursor);
    cursor = used == 0 ? *end : cursor + used;
    done += chunk.size();
  }
  table_.set_mark(cursor.packed());
}

// Returns how far the records that it saw reach.
size_t HashIndex::index_records(ByteView bytes, LogPosition start) {
  size_t offset = 0;
  while (offset < bytes.size()) {
    const auto record = log_.codec().decode_header(bytes.subspan(offset), start + offset);
    if (!record || (record->has_blocks() && offset + record->record_bytes() > bytes.size())) break;
    size_t frame = offset + sizeof *record;
    for_each_aligned(record->has_blocks() ? record->range : SectorRange(), kBlockSectors, [&](SectorRange part) {
      const ByteView framed = bytes.subspan(frame, framed_bytes(part));
      if (part.sectors() == kBlockSectors)
        table_.insert(log_.codec().hash_in(framed, start + frame), (start + frame).packed());
      frame += framed.size();
    });
    offset += record->record_bytes();
  }
  return offset;
}

bool HashIndex::find(uint64_t hash, ByteSpan block) {
  const uint64_t frame = table_.find(hash);
  if (frame != 0 && log_.read(LogPosition::unpack(frame), block) == kBlockBytes && checksum(block) == hash) return true;
  return elsewhere && elsewhere(hash, block);
}

}  // namespace vmroam
