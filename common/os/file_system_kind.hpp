// Which file system a real folder is on.
#pragma once

#include <linux/magic.h>
#include <sys/vfs.h>

#include <string>

namespace vmroam {

inline bool is_on_ext4(const std::string& path) {
  struct statfs status {};
  return ::statfs(path.c_str(), &status) == 0 && status.f_type == EXT4_SUPER_MAGIC;
}

}  // namespace vmroam
