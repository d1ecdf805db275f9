#include "agent/memory/mirrors.hpp"

#include <charconv>
#include <filesystem>

#include "agent/memory/page_cache.hpp"
#include "common/os/event_loop.hpp"
#include "common/units.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kMirrorExtraBytes = 512 * kMiB;
// The other side of a switch waits for longer than this.
constexpr Duration kLongestMirrorWait = 2min;
constexpr Duration kMirrorStaysLoaded = 1h;
// A mirror gives way to another only after so long, so that two guests that do not both fit never take turns.
constexpr Duration kMirrorStays = 24h;

void await_release(std::condition_variable& released, std::unique_lock<std::mutex>& lock, const Task& between) {
  released.wait_for(lock, 50ms);
  lock.unlock();
  between();
  lock.lock();
}

}  // namespace

uint64_t mirror_pages_for(uint64_t memory_bytes) {
  return round_up(memory_bytes + kMirrorExtraBytes, kGroupPages * kPageBytes) / kPageBytes;
}

void require_timely_mirror(Instant began) {
  if (real_now() > began + kLongestMirrorWait) fail("the disk takes too long to read it");
}

Mirrors::Mirrors(FileSystem& files, std::string directory, uint64_t capacity_bytes,
                 std::function<void(uint64_t)> room_changed)
    : files_(files),
      directory_(std::move(directory)),
      room_changed_(std::move(room_changed)),
      capacity_bytes_(capacity_bytes) {
  real_file_system().make_directory(directory_);
  for (const std::string& name : real_file_system().list(directory_)) {
    uint64_t id = 0;
    std::from_chars(name.data(), name.data() + name.size(), id, 16);
    if (path_of(VmId{id}) != directory_ + "/" + name) continue;
    std::shared_ptr<Leased> leased;
    if (!attempt([&] { leased = std::make_shared<Leased>(path_of(VmId{id})); }))
      slots_[VmId{id}] = {leased, leased->mirror.pages()};
  }
}

std::string Mirrors::path_of(VmId vm) const { return fmt::format("{}/{:016x}.mirror", directory_, number(vm)); }

uint64_t Mirrors::taken_bytes() const {
  uint64_t bytes = 0;
  for (const auto& [vm, slot] : slots_) bytes += slot.pages * kPageBytes;
  return bytes;
}

// A mirror stays empty if no peer keeps one. All pages then go through the cache, which needs the room.
uint64_t Mirrors::room_bytes() const {
  const Lock lock(mutex_);
  uint64_t room = capacity_bytes_;
  for (const auto& [vm, slot] : slots_)
    room -= slot.leased->mirror.is_empty() ? 0 : std::min(room, slot.pages * kPageBytes);
  return room;
}

void Mirrors::remove_while(const std::function<bool(VmId)>& is_to_go) {
  for (auto it = slots_.begin(); it != slots_.end();) {
    if (!is_to_go(it->first)) {
      ++it;
    } else if (it->second.is_leased) {
      it++->second.leased->is_wanted = true;
    } else {
      ::unlink(path_of(it->first).c_str());
      it = slots_.erase(it);
    }
  }
}

void Mirrors::resize(uint64_t capacity_bytes) {
  Lock lock(mutex_);
  capacity_bytes_ = capacity_bytes;
  refusals_.clear();
  remove_while([&](VmId) { return mutex_.assert_held(), taken_bytes() > capacity_bytes_; });
  lock.unlock();
  room_changed_(room_bytes());
}

void Mirrors::tidy(const std::vector<VmId>& vms) {
  Lock lock(mutex_);
  const auto is_gone = [&](VmId vm) { return std::ranges::count(vms, vm) == 0; };
  remove_while(is_gone);
  remove_while([&](VmId) { return mutex_.assert_held(), taken_bytes() > capacity_bytes_; });
  remove_while([&](VmId) { return files_.free_bytes(directory_) < kLeftToStoreBytes; });
  std::erase_if(refusals_, [&](const auto& refusal) { return is_gone(refusal.first); });
  for (auto& [vm, slot] : slots_) {
    if (!slot.is_leased && real_now() - slot.last_needed > kMirrorStaysLoaded) slot.leased->mirror.unload();
  }
  lock.unlock();
  room_changed_(room_bytes());
}

// Returns why there is none, or "".
std::string Mirrors::make_room(VmId vm, uint64_t pages) {
  namespace fs = std::filesystem;
  if (pages > capacity_bytes_ / kPageBytes) {
    return fmt::format("its mirror takes up to {}, and memory_cache is {}", format_size(pages * kPageBytes),
                       format_size(capacity_bytes_));
  }
  remove_while([&](VmId other) { return mutex_.assert_held(), other == vm && slots_.at(vm).pages != pages; });
  const bool exists = slots_.contains(vm);
  const uint64_t size_bytes = pages * kPageBytes;
  const auto is_too_much = [&] {
    return mutex_.assert_held(), !exists && taken_bytes() + size_bytes > capacity_bytes_;
  };
  remove_while([&](VmId other) {
    std::error_code ignored;
    return is_too_much() &&
           fs::last_write_time(path_of(other), ignored) < fs::file_time_type::clock::now() - kMirrorStays;
  });
  if (is_too_much())
    return fmt::format("its mirror takes up to {}, and other VMs' have too much of memory_cache",
                       format_size(size_bytes));
  const uint64_t stored = exists ? slots_.at(vm).leased->mirror.stored_bytes() : 0;
  if (files_.free_bytes(directory_) + stored >= size_bytes + kLeftToStoreBytes) return "";
  remove_while([&](VmId other) { return other == vm; });
  return fmt::format("its mirror needs {} of free space in {}", format_size(size_bytes + kLeftToStoreBytes),
                     directory_);
}

Mirrors::Lease Mirrors::take(VmId vm, Slot& slot) {
  slot.is_leased = true;
  slot.leased->is_wanted = false;
  return {slot.leased.get(), [this, vm](Leased*) {
            const Lock lock(mutex_);
            slots_.at(vm).is_leased = false;
            slots_.at(vm).last_needed = real_now();
            released_.notify_all();
          }};
}

Mirrors::Lease Mirrors::lease(VmId vm, uint64_t pages, const std::optional<TagKey>& key, const Task& between) {
  Lock lock(mutex_);
  while (slots_.contains(vm) && slots_.at(vm).is_leased) {
    slots_.at(vm).leased->is_wanted = true;
    await_release(released_, lock, between);
  }
  if (std::string refusal = make_room(vm, pages); !refusal.empty()) {
    if (capacity_bytes_ != 0) refusals_[vm] = std::move(refusal);
    return nullptr;
  }
  refusals_.erase(vm);
  if (!slots_.contains(vm)) slots_.emplace(vm, Slot{std::make_shared<Leased>(path_of(vm)), pages});
  Lease lease = take(vm, slots_.at(vm));
  lock.unlock();
  room_changed_(room_bytes());
  lease->mirror.shape(pages, key);
  lease->mirror.load(between);
  return lease;
}

std::map<VmId, std::string> Mirrors::refusals() const {
  const Lock lock(mutex_);
  return refusals_;
}

void Mirrors::keep_loaded(VmId vm, const Task& between) {
  Lock lock(mutex_);
  while (slots_.contains(vm) && slots_.at(vm).is_leased && !slots_.at(vm).leased->mirror.is_loaded())
    await_release(released_, lock, between);
  const auto found = slots_.find(vm);
  if (found == slots_.end()) return;
  found->second.last_needed = real_now();
  if (found->second.is_leased || found->second.leased->mirror.is_loaded()) return;
  const Lease lease = take(vm, found->second);
  lock.unlock();
  lease->mirror.load(between);
}

bool Mirrors::is_unused() const {
  const Lock lock(mutex_);
  return slots_.empty() && refusals_.empty();
}

std::vector<VmId> Mirrors::unloaded() const {
  const Lock lock(mutex_);
  std::vector<VmId> vms;
  for (const auto& [vm, slot] : slots_) {
    if (!slot.leased->mirror.is_loaded()) vms.push_back(vm);
  }
  return vms;
}

bool Mirrors::find(uint64_t hash, ByteSpan page) const {
  Lock lock(mutex_);
  std::vector<std::shared_ptr<const Leased>> all;
  all.reserve(slots_.size());
  for (const auto& [vm, slot] : slots_) all.push_back(slot.leased);
  lock.unlock();
  return std::ranges::any_of(all, [&](const auto& leased) { return leased->mirror.find(hash, page); });
}

}  // namespace vmroam
