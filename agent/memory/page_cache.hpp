// Pages of guests' memory that this machine has seen, by content: a ring in one file, which overwrites its oldest.
// Nothing in it is ever trusted or synced, so losing it costs only time. It holds guests' secrets, and lies beside
// their disks. Safe on any thread.
#pragma once

#include "agent/store/hash_table.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

// Caches of memory leave this much of the disk to the store, which has the better claim.
constexpr uint64_t kLeftToStoreBytes = kGiB;

class PageCache {
 public:
  PageCache(FileSystem& files, const std::string& directory, uint64_t capacity_bytes);

  // Sets the capacity; 0 turns the cache off. Another size empties it.
  void resize(uint64_t capacity_bytes);
  void clear();
  // Empties it if the disk is short of space.
  void give_way();
  // Returns whether it keeps new pages. It does not if it is off, or would grow on a disk that is short of space.
  bool takes_pages() const;

  // Fills `page` with one that has this XXH3, or returns false. The caller must prove that it is the page that it
  // wants.
  bool find(uint64_t hash, ByteSpan page);
  // Stores a page under its XXH3, unless it is here and not about to be overwritten. Errors are ignored.
  void keep(uint64_t hash, ByteView page);
  // Saves the position in the ring, so that the next agent goes on where we are.
  void save_position();

 private:
  void reset(uint64_t slots);

  FileSystem& files_;
  const std::string directory_;
  const std::unique_ptr<File> ring_;
  HashTable table_;  // It gives each page's count, from 1.
  std::atomic<uint64_t> slots_ = 0;
  Mutex writing_;  // It is held to change `ring_`, `table_` and `slots_`, which find() reads without it.
  uint64_t count_ GUARDED_BY(writing_) = 0;
};

}  // namespace vmroam
