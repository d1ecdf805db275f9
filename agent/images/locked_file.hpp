// Locks a file or a block device that is being copied, in the way that QEMU does.
#pragma once

#include <sys/stat.h>

#include <string>

#include "common/os/descriptor.hpp"

namespace vmroam {

// While this lives, no QEMU can open the file for writing.
class LockedFile {
 public:
  // Opens and locks it. Throws if a QEMU writes to it, or it is a device that is mounted.
  explicit LockedFile(std::string path);

  // Throws if its size or time of change is another now. That catches the programs that heed no locks.
  void require_unchanged() const;

 private:
  std::string path_;
  Descriptor file_;
  struct stat before_ {};
};

}  // namespace vmroam
