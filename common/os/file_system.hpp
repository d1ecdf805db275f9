// The interface to files. Every file whose loss could lose data goes through here, so that tests can cut the power.
// Failures throw Error. Safe on any thread.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "common/bytes.hpp"

namespace vmroam {

// An open file.
class File {
 public:
  virtual ~File() = default;

  // Reads into `out`, and returns the count. That is less than asked for only at the end of the file.
  virtual size_t read(uint64_t offset, ByteSpan out) = 0;
  // Fills `out` if all of it is in the page cache, and otherwise returns false at once.
  virtual bool read_cached(uint64_t offset, ByteSpan out) = 0;
  // Writes all of `data`. If it throws, some of it may have been written.
  virtual void write(uint64_t offset, ByteView data) = 0;
  virtual void truncate(uint64_t size_bytes) = 0;
  // Grows the file to this size, and takes the space now.
  virtual void allocate(uint64_t size_bytes) = 0;
  virtual uint64_t size_bytes() = 0;
  // Makes its data and size durable. Its name needs FileSystem::sync_directory().
  virtual void sync() = 0;
  // Has the disk begin to take what has been written, so that a sync finds less to do. It promises nothing.
  virtual void begin_sync() {}
};

class FileSystem {
 public:
  enum class IfMissing { fail, create };

  virtual ~FileSystem() = default;

  // Opens a file to read and write. A new one is private to the user.
  virtual std::unique_ptr<File> open(const std::string& path, IfMissing if_missing) = 0;
  // Removes a file. A missing one is no error.
  virtual void remove(const std::string& path) = 0;
  // Renames a file, replacing any at `to`.
  virtual void rename(const std::string& from, const std::string& to) = 0;
  // Makes a directory and its parents, durably and private to the user.
  virtual void make_directory(const std::string& path) = 0;
  // Returns the names of the files in a directory, in no order.
  virtual std::vector<std::string> list(const std::string& directory) = 0;
  // Makes the creation, renaming and removal of its files durable.
  virtual void sync_directory(const std::string& directory) = 0;
  // Returns the space that the user may still take on the directory's file system.
  virtual uint64_t free_bytes(const std::string& directory) = 0;
  // Returns the name of the SQLite VFS that sees the same files, or null for the default.
  virtual const char* sqlite_vfs() = 0;
};

// Returns the operating system's file system.
FileSystem& real_file_system();

// These read a small real file, or a descriptor, to its end. They throw if it has more than `max_bytes`.
std::string read_whole_file(const std::string& path, uint64_t max_bytes);
std::string read_to_end(int fd, const std::string& name, uint64_t max_bytes);
// Replaces a real file atomically and durably. The new one is private to the user.
void replace_whole_file(const std::string& path, std::string_view contents);

}  // namespace vmroam
