#include "agent/memory/page_stores.hpp"

#include "common/os/event_loop.hpp"

namespace vmroam {

PageStores::PageStores(const Store& store, HashIndex& hashes, FileSystem& files, const std::string& directory,
                       uint64_t capacity_bytes)
    : store_(store),
      mirrors_(files, directory, capacity_bytes, [this](uint64_t room_bytes) { cache_.resize(room_bytes); }),
      cache_(files, directory, mirrors_.room_bytes()),
      known_{hashes, cache_} {
  hashes.elsewhere = std::bind_front(&PageStores::find, this);
}

// Saved memory that is on its way here is mostly in its mirror.
void PageStores::load_mirrors_of_absent_memory(const Task& between) {
  for (const VmId vm : mirrors_.unloaded()) {
    const CheckpointPtr latest = store_.pinned(vm, kLatestPin);
    const auto is_absent_memory = [&](const Volume& volume) {
      return volume.kind == VolumeKind::memory && !store_.absent({vm, latest}, volume.range(), 1).empty();
    };
    if (latest && std::ranges::any_of(latest->layout().volumes, is_absent_memory)) mirrors_.keep_loaded(vm, between);
  }
}

void PageStores::finish_slow_loads(const Task& between) {
  if (has_slow_load_.exchange(false)) load_mirrors_of_absent_memory(between);
}

// A mirror must serve also just after the agent has started.
bool PageStores::find(uint64_t hash, ByteSpan page) {
  if (const Instant now = real_now(); now >= next_check_.load()) {
    const Task require_quick = [&] {
      if (real_now() > now + 10s) fail("it takes too long");
    };
    const bool has_failed = attempt([&] { load_mirrors_of_absent_memory(require_quick); }).has_value();
    if (has_failed) has_slow_load_ = true;
    next_check_ = now + (has_failed ? Duration(10min) : Duration(100ms));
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
