// A table from 64-bit hashes to numbers, in one file that is never synced. It forgets: a crowded bucket drops its least
// number. One thread at a time may change it, while others look.
#pragma once

#include <array>
#include <atomic>

#include "common/os/file_system.hpp"

namespace vmroam {

class HashTable {
 public:
  static constexpr uint64_t kSlotsPerBucket = 4;

  // Opens or creates the file. It is only a cache, so one that we cannot read, or that a newer vmroam wrote, has no
  // buckets.
  HashTable(FileSystem& files, const std::string& path);

  uint64_t buckets() const { return buckets_; }
  // Empties the table, gives it this many buckets, and sets the mark to 0.
  void reset(uint64_t buckets);
  // These read and write one number that the owner keeps with the table.
  uint64_t mark() const { return mark_; }
  void set_mark(uint64_t mark);

  // Sets the number of a hash. It must not be 0.
  void insert(uint64_t hash, uint64_t number);
  // Returns the number of a hash, or 0 if there is none.
  uint64_t find(uint64_t hash) const;

  // For an owner that keeps several numbers for one hash, and chooses what to drop: a row is four buckets, of which the
  // table must have a whole number.
  struct Slot {
    uint64_t hash = 0;
    uint64_t number = 0;
  };
  using Row = std::array<Slot, 4 * kSlotsPerBucket>;
  Row row_of(uint64_t hash) const;
  // Puts a slot at that place in the row of its hash.
  void put(size_t place, const Slot& slot);

 private:
  using Bucket = std::array<Slot, kSlotsPerBucket>;

  uint64_t offset_of_row(uint64_t hash) const;
  // Reads the bucket of a hash, and returns its offset in the file.
  uint64_t read_bucket(uint64_t hash, Bucket& bucket) const;

  const std::unique_ptr<File> file_;
  std::atomic<uint64_t> buckets_ = 0;
  std::atomic<uint64_t> mark_ = 0;
};

}  // namespace vmroam
