// Finds pages of a guest's memory among the blocks of its disks, by their hashes. Calls block.
#pragma once

#include "agent/store/store.hpp"
#include "common/os/loop.hpp"

namespace vmroam::vault {

// That is 16 GiB of memory, and 64 MiB of the agent's.
constexpr size_t kMaxPagesSought = size_t{1} << 22;

// Returns whether `range` lies in a volume of that kind.
bool is_in_volume(const Checkpoint& checkpoint, VolumeKind kind, SectorRange range);
// Calls `visit` with the hash and the first sector of each whole block in `range` that is in the store.
void hash_blocks(Store& store, const Checkpoint& checkpoint, SectorRange range,
                 const std::function<void(uint64_t, Sector)>& visit);

class DiskSearch {
 public:
  // It need not read a whole disk: it looks at the ranges that the guest has `used`, and goes on to their neighbours
  // for as long as it finds pages there. It calls `between` before each range, and what that throws ends it.
  DiskSearch(
      Store& store, const Checkpoint& checkpoint, std::vector<SectorRange> used, std::vector<uint64_t> hashes,
      const Task& between = [] {});

  // Returns the first sector of a block with this hash, if it has found one.
  std::optional<Sector> source_of(uint64_t hash) const;

 private:
  // Returns the place of a hash among those that are sought.
  std::optional<size_t> index_of(uint64_t hash) const;

  std::vector<uint64_t> hashes_;  // They are in order.
  std::vector<Sector> sources_;   // It has kAddressEnd for each that was not found.
};

}  // namespace vmroam::vault
