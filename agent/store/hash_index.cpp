#include "agent/store/hash_index.hpp"

#include <bit>

#include "common/hash.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kVersion = 1;
constexpr uint64_t kTableOffset = 64;
constexpr uint64_t kMinBuckets = 1 << 14;  // 1 MiB
constexpr uint64_t kMaxBuckets = 1 << 22;  // 256 MiB, for 64 GiB of blocks
constexpr size_t kChunkBytes = 2 * kMiB;

}  // namespace

HashIndex::HashIndex(FileSystem& files, const std::string& path, SegmentLog& log)
    : log_(log), file_(files.open(path, FileSystem::IfMissing::create)) {
  // It is only a cache, so one that we cannot read, or that a newer vmroam wrote, is begun again.
  attempt([&] { file_->read(0, writable_memory_of(header_)); });
  const uint64_t expected = std::exchange(header_.checksum, 0);
  if (header_.version != kVersion || checksum(memory_of(header_)) != expected) header_ = {};
  header_.cursor = std::min(header_.cursor, log.end());
  buckets_ = header_.buckets;
  cursor_ = header_.cursor.packed();
}

bool HashIndex::is_behind() const { return LogPosition::unpack(cursor_) < log_.end(); }

void HashIndex::fit_to_log() {
  if (std::exchange(fitted_at_segment_, log_.end().segment) == fitted_at_segment_ && header_.buckets != 0) return;
  uint64_t blocks = 0;
  for (const auto& [segment, size] : log_.segments()) blocks += size / kBlockBytes;
  if (header_.buckets >= std::clamp(blocks / 2, kMinBuckets, kMaxBuckets)) return;
  file_->truncate(0);
  header_ = {kVersion, std::clamp(std::bit_ceil(blocks), kMinBuckets, kMaxBuckets), {}, 0};
  buckets_ = header_.buckets;
}

void HashIndex::save_header() {
  cursor_ = header_.cursor.packed();
  Header stored = header_;
  stored.checksum = checksum(memory_of(header_));
  file_->write(0, memory_of(stored));
}

void HashIndex::catch_up(uint64_t budget_bytes) {
  if (!is_behind()) return;
  const std::lock_guard lock(writing_);
  fit_to_log();
  Bytes chunk;
  for (uint64_t done = 0; done < budget_bytes && header_.cursor < log_.end();) {
    const std::optional<LogPosition> end = log_.end_of_next(header_.cursor.segment);
    if (!end) break;
    header_.cursor = std::max(header_.cursor, {end->segment, 0});
    if (header_.cursor >= *end) {
      header_.cursor = {end->segment + 1, 0};
      continue;
    }
    chunk.resize(std::min<size_t>(kChunkBytes, end->offset - header_.cursor.offset));
    const size_t used = index_records(ByteView(chunk).first(log_.read_raw(header_.cursor, chunk)));
    header_.cursor = used == 0 ? *end : header_.cursor + used;
    done += chunk.size();
  }
  save_header();
}

// Returns how far the records that it saw reach.
size_t HashIndex::index_records(ByteView bytes) {
  size_t offset = 0;
  while (offset < bytes.size()) {
    const auto record = log_.codec().decode_header(bytes.subspan(offset), header_.cursor + offset);
    if (!record || (record->has_blocks() && offset + record->record_bytes() > bytes.size())) break;
    size_t frame = offset + sizeof *record;
    for_each_aligned(record->has_blocks() ? record->range : SectorRange(), kBlockSectors, [&](SectorRange part) {
      const LogPosition position = header_.cursor + frame;
      if (part.sectors() == kBlockSectors)
        insert(log_.codec().hash_in(bytes.subspan(frame, framed_bytes(part)), position), position);
      frame += framed_bytes(part);
    });
    offset += record->record_bytes();
  }
  return offset;
}

// Returns its offset in the file.
uint64_t HashIndex::read_bucket(uint64_t hash, Bucket& bucket) {
  const uint64_t offset = kTableOffset + hash % std::max<uint64_t>(buckets_, 1) * sizeof bucket;
  bucket = {};
  file_->read(offset, writable_memory_of(bucket));
  return offset;
}

void HashIndex::insert(uint64_t hash, LogPosition frame) {
  Bucket bucket;
  const uint64_t offset = read_bucket(hash, bucket);
  auto* slot = std::ranges::find(bucket, hash, &Slot::hash);
  if (slot == bucket.end()) slot = std::ranges::min_element(bucket, {}, &Slot::frame);  // empty, or the oldest
  *slot = {hash, frame};
  file_->write(offset, memory_of(bucket));
}

bool HashIndex::find(uint64_t hash, ByteSpan block) {
  Bucket bucket;
  if (attempt([&] { read_bucket(hash, bucket); })) return false;
  const auto* slot = std::ranges::find(bucket, hash, &Slot::hash);
  return slot != bucket.end() && log_.read_raw(slot->frame, block) == kBlockBytes && checksum(block) == hash;
}

}  // namespace vmroam
