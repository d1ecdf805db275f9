// A guest's UEFI variables and TPM state. They are files while it runs, and small volumes of its checkpoints, so that
// they travel with the disk. It blocks, so it is used off the loop.
#pragma once

#include "agent/core.hpp"
#include "common/config/paths.hpp"
#include "common/os/event_loop.hpp"

namespace vmroam {

// The names of their volumes. No disk can have these.
inline const std::string kNvramVolume = "uefi.vars";
inline const std::string kTpmVolume = "tpm.state";
constexpr uint64_t kMaxFirmwareBytes = 64 * kMiB;

// Reads a range of a VM, and fetches what is not here. Throws if that takes longer than `patience`.
Bytes read_fetching(EventLoop& loop, Core& core, const View& view, SectorRange range, Duration patience);

class Firmware {
 public:
  Firmware(EventLoop& loop, Core& core, const Paths& paths, VmId vm);

  std::string nvram_file() const { return folder_ + "/uefi.vars"; }
  std::string tpm_socket() const { return tpm_socket_; }

  // Writes the files of the open head.
  void unpack() const;
  // It ends when QEMU lets go of it.
  void start_tpm() const;
  // Puts into the open head what has changed in the files.
  void pack() const;
  void remove() const;

 private:
  std::string tpm_file() const { return folder_ + "/tpm2-00.permall"; }
  void stop_tpm() const;

  EventLoop& loop_;
  Core& core_;
  VmId vm_;
  std::string folder_;
  std::string tpm_socket_;
};

}  // namespace vmroam
