// Every file whose loss could lose data goes through here, so that tests can cut the power. Failures throw Error.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "common/bytes.hpp"

namespace vmroam {

// Safe to use from several threads.
class File {
 public:
  virtual ~File() = default;

  // Returns fewer bytes than asked for only at the end of the file.
  virtual size_t read(uint64_t offset, ByteSpan out) = 0;
  // Returns false, at once, unless all of it is in the page cache.
  virtual bool read_cached(uint64_t offset, ByteSpan out) = 0;
  virtual void write(uint64_t offset, ByteView data) = 0;
  virtual void truncate(uint64_t size_bytes) = 0;
  // Grows it, and takes the space now.
  virtual void allocate(uint64_t size_bytes) = 0;
  virtual uint64_t size_bytes() = 0;
  virtual void sync() = 0;
};

class FileSystem {
 public:
  enum class IfMissing { fail, create };

  virtual ~FileSystem() = default;

  virtual std::unique_ptr<File> open(const std::string& path, IfMissing if_missing) = 0;
  virtual void remove(const std::string& path) = 0;
  virtual void rename(const std::string& from, const std::string& to) = 0;
  // Makes it and its parents, durably and private to the user.
  virtual void make_directory(const std::string& path) = 0;
  // The names of the files in it.
  virtual std::vector<std::string> list(const std::string& directory) = 0;
  // Makes the creation, renaming and removal of its files durable.
  virtual void sync_directory(const std::string& directory) = 0;
  virtual uint64_t free_bytes(const std::string& directory) = 0;
  // The SQLite VFS that sees the same files, or null for the default.
  virtual const char* sqlite_vfs() = 0;
};

FileSystem& real_file_system();

// For small files of the real file system.
std::string read_whole_file(const std::string& path, uint64_t max_bytes);
std::string read_to_end(int fd, const std::string& name, uint64_t max_bytes);
// Atomic, durable and private to the user.
void replace_whole_file(const std::string& path, std::string_view contents);

}  // namespace vmroam
