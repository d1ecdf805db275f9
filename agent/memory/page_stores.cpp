#include "agent/memory/page_stores.hpp"

#include "agent/memory/saved_memory.hpp"

namespace vmroam {

PageStores::PageStores(const Store& store, HashIndex& hashes, const std::string& directory, uint64_t capacity_bytes)
    : store_(store),
      mirrors_(directory, capacity_bytes, [this](uint64_t room_bytes) { cache_.resize(room_bytes); }),
      cache_(real_file_system(), directory, mirrors_.room_bytes()),
      known_{hashes, cache_} {
  hashes.elsewhere = std::bind_front(&PageStores::find, this);
}

bool PageStores::find(uint64_t hash, ByteSpan page) {
  // Saved memory that is on its way here is mostly in the mirror, also just after the agent has started.
  for (const VmId vm : mirrors_.unloaded()) {
    if (const CheckpointPtr latest = store_.pinned(vm, kLatestPin); latest && has_saved_memory(latest->layout()))
      attempt([&] { mirrors_.keep_loaded(vm); });
  }
  return mirrors_.find(hash, page) || cache_.find(hash, page);
}

PageStores::LockedHistory PageStores::history_of(VmId vm, MachineId peer, Duration timeout) {
  Lock lock(mutex_);
  auto& [in_use, history] = histories_[{vm, peer}];
  lock.unlock();
  std::unique_lock ours(in_use, timeout);
  PageHistory* result = ours ? &history : nullptr;
  return {std::move(ours), result};
}

}  // namespace vmroam
