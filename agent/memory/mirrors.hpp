// The mirrors on this machine, at most one for each VM, within a bound on their space. Safe on any thread.
#pragma once

#include <atomic>
#include <condition_variable>
#include <map>

#include "agent/memory/mirror.hpp"
#include "common/model/ids.hpp"
#include "common/os/file_system.hpp"
#include "common/os/loop.hpp"

namespace vmroam {

// Returns the pages of the mirror of a guest with that much main memory. Its video memory and ROMs go there too.
uint64_t mirror_pages_for(uint64_t memory_bytes);

// Throws if a switch that began then has waited so long for its mirror that it should go without.
void require_timely_mirror(Instant began);

class Mirrors {
 public:
  struct Leased {
    explicit Leased(std::string path) : mirror(std::move(path)) {}

    Mirror mirror;
    std::atomic<bool> is_wanted = false;  // Somebody waits for it. A round of warm memory gives way then.
  };
  // The sole use of a loaded mirror, for as long as this lasts.
  using Lease = std::shared_ptr<Leased>;

  // Finds the mirrors in `directory`, and asks `files` only for the free space there. `room_changed` gets the part of
  // the capacity that they leave.
  Mirrors(FileSystem& files, std::string directory, uint64_t capacity_bytes,
          std::function<void(uint64_t)> room_changed);
  void resize(uint64_t capacity_bytes);
  uint64_t room_bytes() const;

  // Returns the VM's mirror with that size and any such key, or null if there is no room for it. It waits for whoever
  // has it, and for it to be loaded. Meanwhile it calls `between`, which may throw.
  Lease lease(
      VmId vm, uint64_t pages, const std::optional<TagKey>& key, const Task& between = [] {});
  // Returns why VMs have had to do without.
  std::map<VmId, std::string> refusals() const;

  // Loads the VM's mirror if it has one, and keeps it so for an hour. It waits for any other who is loading it.
  void keep_loaded(
      VmId vm, const Task& between = [] {});
  // Returns whether no VM has a mirror here, or has been refused one.
  bool is_unused() const;
  // Returns the VMs whose mirrors are not loaded.
  std::vector<VmId> unloaded() const;
  // Does what Mirror::find() does, in all that are loaded.
  bool find(uint64_t hash, ByteSpan page) const;
  // Removes the mirrors of all but these VMs and those for which there is no longer room, and unloads those that nobody
  // needs.
  void tidy(const std::vector<VmId>& vms);

 private:
  struct Slot {
    std::shared_ptr<Leased> leased;
    uint64_t pages = 0;
    bool is_leased = false;
    Instant last_needed{};
  };

  std::string path_of(VmId vm) const;
  uint64_t taken_bytes() const REQUIRES(mutex_);
  void remove_while(const std::function<bool(VmId)>& is_to_go) REQUIRES(mutex_);
  std::string make_room(VmId vm, uint64_t pages) REQUIRES(mutex_);
  Lease take(VmId vm, Slot& slot) REQUIRES(mutex_);

  FileSystem& files_;
  const std::string directory_;
  const std::function<void(uint64_t)> room_changed_;
  mutable Mutex mutex_;
  std::condition_variable released_;
  uint64_t capacity_bytes_ GUARDED_BY(mutex_);
  std::map<VmId, Slot> slots_ GUARDED_BY(mutex_);
  std::map<VmId, std::string> refusals_ GUARDED_BY(mutex_);
};

}  // namespace vmroam
