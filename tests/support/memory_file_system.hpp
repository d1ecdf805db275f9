// A disk in memory that forgets and tears whatever was not synced. SQLite can use it too. Not for several threads.
#pragma once

#include <map>
#include <optional>

#include "common/os/file_system.hpp"
#include "tests/support/random.hpp"

namespace vmroam::testing {

class MemoryFileSystem final : public FileSystem {
 public:
  explicit MemoryFileSystem(uint64_t seed);
  ~MemoryFileSystem() override;

  std::unique_ptr<File> open(const std::string& path, IfMissing if_missing) override;
  void remove(const std::string& path) override;
  void rename(const std::string& from, const std::string& to) override;
  void make_directory(const std::string& /*path*/) override {}
  std::vector<std::string> list(const std::string& directory) override;
  void sync_directory(const std::string& directory) override;
  uint64_t free_bytes(const std::string& /*directory*/) override {
    if (reported_free_bytes) return *reported_free_bytes;
    return capacity_bytes ? *capacity_bytes - std::min(*capacity_bytes, used_bytes()) : kTiB;
  }
  const char* sqlite_vfs() override;

  bool exists(const std::string& path) const { return names_.contains(path); }
  uint64_t used_bytes() const;
  // Readers see it flipped until that byte is written again.
  void flip_bit(const std::string& path, uint64_t offset, unsigned bit = 0);

  // All files as a reader would find them now, such as a snapshot of the file system keeps.
  using Backup = std::map<std::string, Bytes>;
  Backup back_up();
  void restore(const Backup& backup);

  // After so many more changes the process is dead: nothing changes any more, and each attempt throws.
  void die_after(uint64_t changes) { changes_left_ = changes; }
  bool is_dead() const { return changes_left_ == 0U; }
  // The page cache survives the first and not the second.
  void restart() { changes_left_.reset(); }
  void cut_power();

  std::optional<uint64_t> capacity_bytes;
  std::optional<uint64_t> reported_free_bytes;  // whatever there is
  bool fail_next_sync = false;
  bool a_sync_has_failed = false;
  bool hides_rot = false;

 private:
  struct Inode;
  class OpenFile;
  class Vfs;

  void count_change();

  Random random_;
  std::map<std::string, std::shared_ptr<Inode>> names_, durable_names_;
  std::optional<uint64_t> changes_left_;
  std::unique_ptr<Vfs> vfs_;
};

}  // namespace vmroam::testing
