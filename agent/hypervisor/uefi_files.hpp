// The UEFI firmware that is installed on this machine, as QEMU's firmware descriptors list it.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace vmroam {

// A file that QEMU maps as flash memory.
struct FlashFile {
  std::string path;
  std::string format;       // "raw" or "qcow2"
  uint64_t size_bytes = 0;  // as the guest sees it, or 0 if the file cannot be read

  bool operator==(const FlashFile&) const = default;
  static FlashFile at(const std::string& path);
};

struct UefiFirmware {
  FlashFile code;
  FlashFile blank_variables;
  bool secure_boot = false;
  bool enrolled_keys = false;
  bool needs_smm = false;
  std::vector<std::string> machine_types;  // patterns, like "pc-q35-*"

  bool operator==(const UefiFirmware&) const = default;
};

// For x86-64, with variables in a file of their own, in the order in which libvirt would prefer them. A QEMU that runs
// as another user cannot read this user's own.
std::vector<UefiFirmware> installed_firmware(bool with_users_own);

}  // namespace vmroam
