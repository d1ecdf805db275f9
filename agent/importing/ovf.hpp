// An OVF file: the description of a VM that VirtualBox and VMware export.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace vmroam {

struct Appliance {
  struct Disk {
    std::string file;  // It is as the OVF writes it, or "" for a blank disk.
    uint64_t file_bytes = 0;
    uint64_t capacity_bytes = 0;
    bool is_on_virtio = false;
  };

  // A number that the OVF does not give is 0.
  uint64_t memory_bytes = 0;
  uint64_t cpus = 0;
  bool uefi = false;
  bool tpm = false;
  std::vector<Disk> disks;  // They are in the VM's order.
  // What an import leaves behind, such as "1 of its 2 network cards".
  std::vector<std::string> left_out;
};

// Returns whether the path ends with ".ovf", in any case.
bool is_ovf_name(std::string_view path);
// Parses an OVF. Throws unless it describes one VM whose disks we can read.
Appliance parse_ovf(std::string_view text);

}  // namespace vmroam
