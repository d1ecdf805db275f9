// A guest's UEFI variables and TPM state. They are files while it runs, and small volumes of its checkpoints, so that
// they travel with the disk. It blocks, so it is used off the loop, and it never calls libvirt.
#pragma once

#include "agent/api/block_api.hpp"
#include "agent/api/vm_api.hpp"
#include "agent/hypervisor/hypervisor.hpp"
#include "agent/hypervisor/qemu_access.hpp"

namespace vmroam {

// The names of their volumes.
inline const std::string kNvramVolume = "uefi.vars";
inline const std::string kTpmVolume = "tpm.state";
constexpr uint64_t kMaxFirmwareBytes = 64 * kMiB;

// Throws, with the remedy, unless a TPM can run here.
void require_swtpm();
// Makes a file of UEFI variables "raw" or "qcow2".
void convert_variables(const std::string& path, const std::string& format);
// Returns where a running guest's UEFI variables are.
std::string nvram_file_of(const QemuAccess& access, VmId vm);

class Firmware {
 public:
  Firmware(const CoreApi& api, Store& store, const QemuAccess& access)
      : blocks_(api), vms_(api), store_(store), access_(access) {}

  // Writes the checkpoint's files, and starts a TPM that ends when QEMU lets go of it.
  void prepare(VmId vm, const CheckpointPtr& checkpoint, const FirmwareNeeds& needs) const;
  // Puts what has changed in the files into the VM's open head.
  void store(VmId vm) const;
  // Ends the TPM, and removes the files.
  void remove(VmId vm) const;

 private:
  // Returns each volume's name, with its file.
  std::array<std::pair<std::string, std::string>, 2> files_of(VmId vm) const;
  void fit_variables_to(VmId vm, const UefiFirmware& uefi) const;
  void start_tpm(VmId vm) const;

  const BlockApi blocks_;
  const VmApi vms_;
  Store& store_;
  const QemuAccess& access_;
};

}  // namespace vmroam
