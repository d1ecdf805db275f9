#include "agent/store/hash_index.hpp"

#include <bit>

#include "common/hash.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kMinBuckets = 1 << 14;  // 1 MiB
constexpr uint64_t kMaxBuckets = 1 << 22;  // 256 MiB, for 64 GiB of blocks
constexpr size_t kChunkBytes = 2 * kMiB;
// Each block changes a page of the table, so the table is spared until many of them can share one.
constexpr uint64_t kNearBytes = 4 * kMiB;
constexpr ptrdiff_t kMaxListedCopies = 8;
// A place in the table is a frame's position or, with this bit, that of a packed record.
constexpr uint64_t kPackedPlace = uint64_t{1} << 31;

uint32_t segment_of(uint64_t place) { return LogPosition::unpack(place).segment; }

}  // namespace

HashIndex::HashIndex(FileSystem& files, const std::string& path, SegmentLog& log) : log_(log), table_(files, path) {
  // A power cut may have taken the end of the log that it had read.
  if (table_.mark() > log.end().packed()) attempt([&] { table_.set_mark(log.end().packed()); });
}

bool HashIndex::is_behind() const { return table_.mark() < log_.end().packed(); }

bool HashIndex::is_far_behind() const { return table_.mark() + kNearBytes < log_.end().packed(); }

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
  while (budget_bytes != 0 && cursor < log_.end()) {
    const std::optional<LogPosition> end = log_.end_of_next(cursor.segment);
    if (!end) break;
    cursor = std::max(cursor, {end->segment, 0});
    if (cursor >= *end) {
      cursor = {end->segment + 1, 0};
      continue;
    }
    chunk.resize(std::min<size_t>(kChunkBytes, end->offset - cursor.offset));
    const size_t used = index_records(ByteView(chunk).first(log_.read(cursor, chunk)), cursor, budget_bytes);
    cursor = used == 0 ? *end : cursor + used;
    if (used == 0) budget_bytes -= std::min<uint64_t>(budget_bytes, chunk.size());
  }
  table_.set_mark(cursor.packed());
}

// Returns how far the records that it saw reach, and takes them from the budget. A packed one counts as unpacked.
size_t HashIndex::index_records(ByteView bytes, LogPosition start, uint64_t& budget_bytes) {
  size_t offset = 0;
  while (offset < bytes.size() && budget_bytes != 0) {
    const auto record = log_.codec().decode_header(bytes.subspan(offset), start + offset);
    if (!record || (record->has_blocks() && offset + record->record_bytes() > bytes.size())) break;
    size_t frame = offset + sizeof *record;
    const Bytes unpacked = record->is_packed() ? unpack(start + offset) : Bytes();
    for (size_t at = 0; at < unpacked.size(); at += kBlockBytes)
      insert(checksum(ByteView(unpacked).subspan(at, kBlockBytes)), (start + offset).packed() | kPackedPlace);
    const bool has_frames = record->has_blocks() && !record->is_packed();
    for_each_aligned(has_frames ? record->range : SectorRange(), kBlockSectors, [&](SectorRange part) {
      writing_.assert_held();
      const ByteView framed = bytes.subspan(frame, framed_bytes(part));
      if (part.sectors() == kBlockSectors)
        insert(log_.codec().hash_in(framed, start + frame), (start + frame).packed());
      frame += framed.size();
    });
    offset += record->record_bytes();
    budget_bytes -= std::min<uint64_t>(budget_bytes, std::max<uint64_t>(record->record_bytes(), unpacked.size()));
  }
  return offset;
}

void HashIndex::insert(uint64_t hash, uint64_t place) {
  const HashTable::Row row = table_.row_of(hash);
  const auto copies_of = [&](uint64_t wanted) { return std::ranges::count(row, wanted, &HashTable::Slot::hash); };
  const auto put_at = [&](const HashTable::Slot* slot) {
    table_.put(static_cast<size_t>(slot - row.data()), {hash, place});
  };
  // Copies in one segment go together, and the newer is also right if a power cut has taken the older.
  const auto* slot = std::ranges::find_if(row, [&](const HashTable::Slot& other) {
    return other.hash == hash && segment_of(other.number) == segment_of(place) &&
           (other.number & kPackedPlace) == (place & kPackedPlace);
  });
  if (slot != row.end()) return put_at(slot);
  const bool has_enough = copies_of(hash) >= kMaxListedCopies;
  const auto may_go = [&](const HashTable::Slot& other) { return !has_enough || other.hash == hash; };
  slot = std::ranges::find_if(row, [&](const auto& other) { return may_go(other) && other.number == 0; });
  if (slot == row.end())
    slot = std::ranges::find_if(
        row, [&](const auto& other) { return may_go(other) && !log_.has(segment_of(other.number)); });
  if (slot != row.end()) return put_at(slot);
  // Saved memory goes first, then a spare copy, and then the newest, since what has lasted will last.
  slot = std::ranges::max_element(row, {}, [&](const HashTable::Slot& other) {
    return std::tuple(may_go(other), other.number & kPackedPlace, copies_of(other.hash) > 1, other.number);
  });
  if ((slot->number & kPackedPlace) >= (place & kPackedPlace)) put_at(slot);
}

// Returns the whole blocks of a packed record, or none if it cannot be read.
Bytes HashIndex::unpack(LogPosition record) const {
  Bytes bytes(sizeof(RecordHeader));
  const auto header = log_.codec().decode_header(ByteView(bytes).first(log_.read(record, bytes)), record);
  if (!header || !header->is_packed()) return {};
  const SectorRange whole{round_up(header->range.start, kBlockSectors), round_down(header->range.end, kBlockSectors)};
  if (whole.start >= whole.end) return {};
  const FrameSpan span(Location::of(*header, record), header->range);
  bytes.resize(span.bytes);
  Bytes blocks(whole.bytes());
  std::vector<SectorRange> damaged;
  log_.codec().unframe(span, ByteView(bytes).first(log_.read(span.position, bytes)), whole, blocks, damaged);
  return damaged.empty() ? blocks : Bytes();
}

bool HashIndex::read(uint64_t place, uint64_t hash, ByteSpan block) {
  if (!log_.has(segment_of(place))) return false;
  if ((place & kPackedPlace) == 0)
    return log_.read(LogPosition::unpack(place), block) == kBlockBytes && checksum(block) == hash;
  const Lock lock(unpacking_);
  if (unpacked_place_ != place) {
    unpacked_ = unpack(LogPosition::unpack(place & ~kPackedPlace));
    unpacked_place_ = place;
    unpacked_hashes_.clear();
    for (size_t at = 0; at < unpacked_.size(); at += kBlockBytes)
      unpacked_hashes_.push_back(checksum(ByteView(unpacked_).subspan(at, kBlockBytes)));
  }
  const auto index = static_cast<size_t>(std::ranges::find(unpacked_hashes_, hash) - unpacked_hashes_.begin());
  if (index < unpacked_hashes_.size()) copy_bytes(ByteView(unpacked_).subspan(index * kBlockBytes, kBlockBytes), block);
  return index < unpacked_hashes_.size();
}

bool HashIndex::may_have(uint64_t hash) const {
  return std::ranges::any_of(table_.row_of(hash), [&](const HashTable::Slot& slot) {
    return slot.hash == hash && (slot.number & kPackedPlace) == 0 && log_.has(segment_of(slot.number));
  });
}

bool HashIndex::find(uint64_t hash, ByteSpan block) {
  const HashTable::Row row = table_.row_of(hash);
  const auto find_among = [&](uint64_t kind) {
    return std::ranges::any_of(row, [&](const HashTable::Slot& slot) {
      return slot.hash == hash && (slot.number & kPackedPlace) == kind && read(slot.number, hash, block);
    });
  };
  return find_among(0) || (elsewhere && elsewhere(hash, block)) || find_among(kPackedPlace);
}

}  // namespace vmroam
