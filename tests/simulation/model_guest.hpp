// A guest whose memory says how far it has run and what it believes its disk to hold. It checks promises 7 and 8
// itself.
#pragma once

#include "tests/simulation/fleet.hpp"
#include "tests/support/disk_model.hpp"

namespace vmroam::testing {

// What is true of the VM's guest, wherever that is. No agent sees it.
struct GuestTruth {
  uint64_t boots = 0;
  uint64_t steps = 0;              // that the guest of the last boot has run
  bool may_be_lost = true;         // a fault or the user has ended a QEMU, or a saved memory, that it depended on
  unsigned attachments_begun = 0;  // and not finished, each of which may give up saved memory
  bool is_paused_by_user = false;  // so that no move may let it run
  uint32_t last_stamp = 0;         // of the newest write that was acknowledged since the last power cut
  DiskModel writes{kDeskSectors};  // only makes the data
  std::vector<std::string> broken_promises;
};

class ModelGuest {
 public:
  enum class State { loading, paused, running };

  // It has no memory until boot() or load().
  ModelGuest(Machine& machine, GuestTruth& truth, Random& random, std::string group_in)
      : group(std::move(group_in)), machine_(machine), truth_(truth), random_(random) {}

  void boot();
  // Takes what memory() has returned, and is paused then.
  void load(ByteView bytes);
  Bytes memory() const;
  void resume();
  // If it is running, it computes, and reads, writes or flushes its disk.
  void step();
  // Finishes its writes and flushes them, as QEMU does at the end of a migration. Throws if its disk is away.
  void drain();

  const std::string group;
  State state = State::loading;
  bool has_left = false;  // all its memory has been given out, and it has not run since
  bool has_links = true;

 private:
  struct Memory {
    uint64_t boot = 0;
    uint64_t steps = 0;
    std::array<uint32_t, kDeskSectors> disk{};  // the stamps, as far as it has read or written them
  };

  // Null while the agent is down, or has taken the disk away.
  std::shared_ptr<nbd::Disk> find_disk() const;
  void read(nbd::Disk& disk, SectorRange range);
  void finish_write(nbd::Disk& disk);

  Machine& machine_;
  GuestTruth& truth_;
  Random& random_;
  Memory memory_;
  std::optional<std::pair<SectorRange, Bytes>> write_;  // QEMU repeats it until it is acknowledged
  const std::shared_ptr<char> interest_ = std::make_shared<char>();
};

}  // namespace vmroam::testing
