// Where this machine finds guests' pages that need not cross a link, and what it has sent to whom. Safe on any thread.
#pragma once

#include "agent/memory/mirrors.hpp"
#include "agent/memory/page_codec.hpp"
#include "agent/store/store.hpp"

namespace vmroam {

class PageStores {
 public:
  // A history of what a peer has been sent, for as long as the lock is held. It is null if the lock is not.
  using LockedHistory = std::pair<std::unique_lock<std::timed_mutex>, PageHistory*>;

  // The mirrors and the cache share `capacity_bytes` in `directory`. It also lets `hashes` find a disk's blocks in
  // both. Make it before the loop runs.
  PageStores(const Store& store, HashIndex& hashes, FileSystem& files, const std::string& directory,
             uint64_t capacity_bytes);

  const KnownPages& known() const { return known_; }
  Mirrors& mirrors() { return mirrors_; }

  // Loads the mirrors that a search had no time for, and calls `between` meanwhile.
  void finish_slow_loads(const Task& between);

  // Waits up to `timeout` for whoever else is sending this guest's pages to that peer.
  LockedHistory history_of(VmId vm, MachineId peer, Duration timeout);

 private:
  void load_mirrors_of_absent_memory(const Task& between);
  bool find(uint64_t hash, ByteSpan page);

  const Store& store_;
  Mirrors mirrors_;
  PageCache cache_;
  const KnownPages known_;
  std::atomic<Instant> next_check_{};
  std::atomic<bool> has_slow_load_ = false;
  Mutex mutex_;
  // Its entries are never removed.
  std::map<std::pair<VmId, MachineId>, std::pair<std::timed_mutex, PageHistory>> histories_ GUARDED_BY(mutex_);
};

}  // namespace vmroam
