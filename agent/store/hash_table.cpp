#include "agent/store/hash_table.hpp"

#include <algorithm>

#include "common/hash.hpp"
#include "common/os/loop.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kVersion = 1;
constexpr uint64_t kTableOffset = 64;

using Header = std::array<uint64_t, 4>;

Header header_of(uint64_t buckets, uint64_t mark) {
  return {kVersion, buckets, mark, checksum(memory_of(std::array{kVersion, buckets, mark}))};
}

}  // namespace

HashTable::HashTable(FileSystem& files, const std::string& path)
    : file_(files.open(path, FileSystem::IfMissing::create)) {
  Header header{};
  attempt([&] { file_->read(0, writable_memory_of(header)); });
  if (header != header_of(header[1], header[2])) return;
  buckets_ = header[1];
  mark_ = header[2];
}

void HashTable::reset(uint64_t buckets) {
  file_->truncate(0);
  buckets_ = buckets;
  set_mark(0);
}

void HashTable::set_mark(uint64_t mark) {
  mark_ = mark;
  file_->write(0, memory_of(header_of(buckets_, mark)));
}

uint64_t HashTable::read_bucket(uint64_t hash, Bucket& bucket) const {
  const uint64_t offset = kTableOffset + hash % std::max<uint64_t>(buckets_, 1) * sizeof bucket;
  attempt([&] { file_->read(offset, writable_memory_of(bucket)); });
  return offset;
}

void HashTable::insert(uint64_t hash, uint64_t number) {
  Bucket bucket{};
  const uint64_t offset = read_bucket(hash, bucket);
  auto* slot = std::ranges::find(bucket, hash, &Slot::hash);
  if (slot == bucket.end()) slot = std::ranges::min_element(bucket, {}, &Slot::number);
  *slot = {hash, number};
  file_->write(offset, memory_of(bucket));
}

uint64_t HashTable::find(uint64_t hash) const {
  Bucket bucket{};
  read_bucket(hash, bucket);
  const auto* slot = std::ranges::find(bucket, hash, &Slot::hash);
  return slot == bucket.end() ? 0 : slot->number;
}

uint64_t HashTable::offset_of_row(uint64_t hash) const {
  return kTableOffset + hash % std::max<uint64_t>(buckets_, 1) * sizeof(Bucket) / sizeof(Row) * sizeof(Row);
}

HashTable::Row HashTable::row_of(uint64_t hash) const {
  Row row{};
  attempt([&] { file_->read(offset_of_row(hash), writable_memory_of(row)); });
  return row;
}

void HashTable::put(size_t place, const Slot& slot) {
  file_->write(offset_of_row(slot.hash) + place * sizeof slot, memory_of(slot));
}

}  // namespace vmroam
