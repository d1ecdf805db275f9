// Space that is kept back in a file, so that deleting, compacting and handing over still work when the disk is full.
// It is spent when the disk fills up. From then on no block data is taken, until there is room to keep it back again.
// Safe on any thread.
#pragma once

#include <atomic>

#include "common/os/file_system.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

class Reserve {
 public:
  // Keeps `size_bytes` back in `directory`, if there is room.
  Reserve(FileSystem& files, std::string directory, uint64_t size_bytes);

  // Spends the reserve if the disk is nearly full, or makes it anew if there is room again.
  void review();
  // Gives the space to the file system.
  void spend();
  bool is_spent() const { return spent_; }
  // Returns the disk's free space, or 0 while the reserve is spent.
  uint64_t free_bytes() const { return spent_ ? 0 : files_.free_bytes(directory_); }
  // Throws ENOSPC if the reserve is spent and cannot be made anew.
  void require_room();
  // Returns what to tell the user while the reserve is spent.
  std::string complaint() const;

 private:
  FileSystem& files_;
  const std::string directory_;
  const uint64_t size_bytes_;
  Mutex mutex_;
  const std::unique_ptr<File> file_ PT_GUARDED_BY(mutex_);
  std::atomic<bool> spent_;
};

}  // namespace vmroam
