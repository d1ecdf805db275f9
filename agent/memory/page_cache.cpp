#include "agent/memory/page_cache.hpp"

#include "agent/memory/stream.hpp"
#include "common/hash.hpp"
#include "common/os/loop.hpp"

namespace vmroam {
namespace {

// Half as many buckets as slots leaves the table half empty.
constexpr uint64_t kSlotsPerBucket = HashTable::kSlotsPerBucket / 2;
constexpr uint64_t kPagesPerSpaceCheck = 256;

std::unique_ptr<File> open_ring(FileSystem& files, const std::string& directory) {
  files.make_directory(directory);
  return files.open(directory + "/pages", FileSystem::IfMissing::create);
}

}  // namespace

PageCache::PageCache(FileSystem& files, const std::string& directory, uint64_t capacity_bytes)
    : files_(files),
      directory_(directory),
      ring_(open_ring(files, directory)),
      table_(files, directory + "/hashes"),
      slots_(table_.buckets() * kSlotsPerBucket),
      count_(table_.mark()) {
  resize(capacity_bytes);
}

void PageCache::resize(uint64_t capacity_bytes) {
  const uint64_t slots = round_down(capacity_bytes / kPageBytes, kSlotsPerBucket);
  if (slots != slots_) reset(slots);
}

void PageCache::clear() { reset(slots_); }

// It stops growing well before it would have to give way.
bool PageCache::takes_pages() const {
  return slots_ != 0 &&
         (ring_->size_bytes() >= slots_ * kPageBytes || files_.free_bytes(directory_) >= 2 * kLeftToStoreBytes);
}

void PageCache::give_way() {
  if (ring_->size_bytes() != 0 && files_.free_bytes(directory_) < kLeftToStoreBytes) clear();
}

void PageCache::reset(uint64_t slots) {
  const Lock lock(writing_);
  slots_ = slots;
  count_ = 0;
  attempt([&] {
    ring_->truncate(0);
    table_.reset(slots / kSlotsPerBucket);
  });
}

bool PageCache::find(uint64_t hash, ByteSpan page) {
  const uint64_t slots = slots_;
  const uint64_t count = slots == 0 ? 0 : table_.find(hash);
  size_t got = 0;
  if (count != 0) attempt([&] { got = ring_->read((count - 1) % slots * kPageBytes, page); });
  return got == kPageBytes && checksum(page) == hash;
}

void PageCache::keep(uint64_t hash, ByteView page) {
  const Lock lock(writing_);
  if (slots_ == 0) return;
  // A page that is about to be overwritten, and is still of use, goes to the front again.
  if (const uint64_t count = table_.find(hash); count != 0 && count <= count_ && count_ - count < slots_ * 3 / 4)
    return;
  attempt([&] {
    writing_.assert_held();
    if (count_ % kPagesPerSpaceCheck == 0 && !takes_pages()) return;
    ring_->write(count_ % slots_ * kPageBytes, page);
    table_.insert(hash, ++count_);
  });
}

void PageCache::save_position() {
  const Lock lock(writing_);
  attempt([this, count = count_] { table_.set_mark(count); });
}

}  // namespace vmroam
