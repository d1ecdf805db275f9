// The UEFI firmware that is installed on this machine, as QEMU's firmware descriptors list it.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace vmroam {

// A file that QEMU maps as flash memory.
struct FlashFile {
  std::string path;
  std::string format;       // It is "raw" or "qcow2".
  uint64_t size_bytes = 0;  // It is as the guest sees it, or 0 if the file cannot be read.

  bool operator==(const FlashFile&) const = default;
  // Reads the format and size of the file at `path`.
  static FlashFile at(const std::string& path);
};

struct UefiFirmware {
  FlashFile code;
  FlashFile blank_variables;
  bool secure_boot = false;
  bool enrolled_keys = false;
  bool needs_smm = false;
  std::vector<std::string> machine_types;  // They are patterns, like "pc-q35-*".

  bool operator==(const UefiFirmware&) const = default;
};

// Returns the firmware for x86-64 that has its variables in a file of their own, in the order in which libvirt would
// prefer it. `with_users_own` adds this user's descriptors, which a QEMU that runs as another user cannot read.
std::vector<UefiFirmware> installed_firmware(bool with_users_own);

}  // namespace vmroam
