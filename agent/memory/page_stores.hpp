// Where this machine finds guests' pages that need not cross a link, and what it has sent to whom. Safe on any thread.
#pragma once

#include "agent/memory/page_codec.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

class PageStores {
 public:
  // A history of what a peer has been sent, for as long as the lock is held. It is null if the lock is not.
  using LockedHistory = std::pair<std::unique_lock<std::timed_mutex>, PageHistory*>;

  // Also lets `hashes` find a disk's blocks in the cache. Make it before the loop runs.
  PageStores(HashIndex& hashes, PageCache& cache) : known_{hashes, cache} {
    hashes.elsewhere = [&cache](uint64_t hash, ByteSpan page) { return cache.find(hash, page); };
  }

  const KnownPages& known() const { return known_; }

  // Waits up to `timeout` for whoever else is sending this guest's pages to that peer.
  LockedHistory history_of(VmId vm, MachineId peer, Duration timeout) {
    Lock lock(mutex_);
    auto& [in_use, history] = histories_[{vm, peer}];
    lock.unlock();
    std::unique_lock ours(in_use, timeout);
    PageHistory* result = ours ? &history : nullptr;
    return {std::move(ours), result};
  }

 private:
  const KnownPages known_;
  Mutex mutex_;
  // Its entries are never removed.
  std::map<std::pair<VmId, MachineId>, std::pair<std::timed_mutex, PageHistory>> histories_ GUARDED_BY(mutex_);
};

}  // namespace vmroam
