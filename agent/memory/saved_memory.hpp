// A suspended guest's migration stream, as volumes of the checkpoint that it belongs to. So it replicates like a disk,
// and can never be restored over another. Its pages lie on block boundaries, where deduplication finds them. It blocks,
// so it is used off the loop.
#pragma once

#include "agent/memory/stream.hpp"
#include "agent/store/store.hpp"

namespace vmroam {

// What a guest's stream needs around it.
struct GuestState {
  std::string domain;    // This is libvirt's XML as the guest ran.
  bool running = false;  // The guest was running, and not paused.
};

// Returns whether the layout has memory whose saving was finished.
bool has_saved_memory(const Layout& layout);
// Removes all volumes of memory, finished or not.
void remove_memory(Layout& layout);

// Writes saved memory into the VM's head, which must be open. Until finish(), what it has written is no saved memory.
class MemorySaver {
 public:
  MemorySaver(Store& store, VmId vm);
  // Appends the next batch of the stream.
  void add(const MemoryBatch& batch);
  // Completes the saved memory. It neither cuts nor syncs.
  void finish(const GuestState& guest);

 private:
  void write_stream(bool all);

  Store& store_;
  const VmId vm_;
  SectorRange pages_, stream_;  // They cover what has been written so far.
  uint64_t stream_bytes_ = 0;
  Bytes unwritten_;
};

// Reads saved memory back, one batch at a time. Damage throws.
class MemoryLoader {
 public:
  // Returns the data of a range of the checkpoint.
  using Read = std::function<Bytes(SectorRange)>;

  // Reads the guest's state. Throws if the memory is incomplete, or of a newer format.
  MemoryLoader(const Layout& layout, Read read);

  const GuestState& guest() const { return guest_; }
  // Returns the next batch, or nothing at the end.
  std::optional<MemoryBatch> next();

 private:
  Bytes read_stream(uint64_t count);

  const Read read_;
  GuestState guest_;
  Volume stream_;
  uint64_t stream_offset_ = 0;
  SectorRange pages_;  // These are yet to be read.
};

}  // namespace vmroam
