// A suspended guest's migration stream, as volumes of the checkpoint that it belongs to. So it replicates like a disk,
// and can never be restored over another. Its pages lie on block boundaries, where deduplication finds them.
#pragma once

#include "agent/memory/stream.hpp"
#include "agent/store/store.hpp"

namespace vmroam {

// What a guest's stream needs around it.
struct GuestState {
  std::string domain;  // libvirt's XML as it ran
  bool running = false;
};

// True only if the memory is all there.
bool has_saved_memory(const Layout& layout);
void remove_memory(Layout& layout);

// Writes into the VM's open head. Until finish(), what it has written is no saved memory.
class MemorySaver {
 public:
  MemorySaver(Store& store, VmId vm);
  void add(const MemoryBatch& batch);
  void finish(const GuestState& guest);

 private:
  void write_stream(bool all);

  Store& store_;
  const VmId vm_;
  SectorRange pages_, stream_;  // written so far
  uint64_t stream_bytes_ = 0;
  Bytes unwritten_;
};

class MemoryLoader {
 public:
  using Read = std::function<Bytes(SectorRange)>;

  MemoryLoader(const Layout& layout, Read read);

  const GuestState& guest() const { return guest_; }
  // Nothing at the end.
  std::optional<MemoryBatch> next();

 private:
  Bytes read_stream(uint64_t count);

  const Read read_;
  GuestState guest_;
  Volume stream_;
  uint64_t stream_offset_ = 0;
  SectorRange pages_;  // yet to read
};

}  // namespace vmroam
