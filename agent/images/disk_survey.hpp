// What the first sectors and the partitions of a disk say of it, and of the machine that it needs.
#pragma once

#include <cstdint>
#include <functional>
#include <string>

namespace vmroam {

struct DiskSurvey {
  // Whether the disk needs UEFI to boot.
  enum class Uefi { no, probably, only };

  bool is_recognised = false;  // It has a partition table, a boot sector or a common file system.
  bool is_iso = false;
  bool is_markup = false;  // It is XML or a web page.
  uint64_t sector_bytes = 512;
  // Where its last partition ends, or the ext4 file system that fills it.
  uint64_t used_bytes = 0;
  Uefi uefi = Uefi::no;
  bool has_windows = false;
  bool has_bitlocker = false;
};

// Reads part of a disk. It gives fewer bytes, or none, at the disk's end.
using DiskReader = std::function<std::string(uint64_t offset, size_t length)>;

// Reads the disk's first sectors, its partition table and the start of each partition.
DiskSurvey survey_disk(const DiskReader& read);

}  // namespace vmroam
