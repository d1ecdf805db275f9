#pragma once

#include <sys/stat.h>

#include <string>

#include "common/os/descriptor.hpp"

namespace vmroam {

// A file or a block device that is being copied. While this lives, no QEMU can open it for writing.
class LockedFile {
 public:
  // Throws if a QEMU writes to it, or it is a device that is mounted.
  explicit LockedFile(std::string path);

  // For the programs that heed no locks.
  void require_unchanged() const;

 private:
  std::string path_;
  Descriptor file_;
  struct stat before_ {};
};

}  // namespace vmroam
