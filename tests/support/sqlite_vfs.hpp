// Lets SQLite keep its files in a MemoryFileSystem.
#pragma once

#include <sqlite3.h>

#include "common/os/file_system.hpp"

namespace vmroam::testing {

// Lets SQLite keep its files in one of our FileSystems, so that a power cut reaches them too. It takes no locks.
class SqliteVfs {
 public:
  explicit SqliteVfs(FileSystem& files);
  SqliteVfs(const SqliteVfs&) = delete;
  SqliteVfs& operator=(const SqliteVfs&) = delete;
  ~SqliteVfs() { sqlite3_vfs_unregister(&vfs_); }

  const char* name() const { return name_.c_str(); }

 private:
  std::string name_;
  sqlite3_vfs vfs_;
};

}  // namespace vmroam::testing
