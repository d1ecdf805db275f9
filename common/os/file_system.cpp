#include "common/os/file_system.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/uio.h>

#include <array>
#include <filesystem>

#include "common/error.hpp"
#include "common/os/descriptor.hpp"
#include "common/units.hpp"

namespace vmroam {
namespace {

namespace fs = std::filesystem;

Descriptor open_or_fail(const std::string& path, int flags) {
  Descriptor fd(::open(path.c_str(), flags | O_CLOEXEC, 0600));
  if (!fd) fail_system("open", path);
  return fd;
}

class RealFile final : public File {
 public:
  RealFile(std::string path, int flags) : path_(std::move(path)), fd_(open_or_fail(path_, flags)) {}

  size_t read(uint64_t offset, ByteSpan out) override {
    size_t done = 0;
    while (done < out.size()) {
      const ssize_t got = ::pread(fd_.get(), &out[done], out.size() - done, static_cast<off_t>(offset + done));
      if (got == 0) break;
      if (got < 0 && errno != EINTR) fail_system("read", path_);
      done += static_cast<size_t>(std::max<ssize_t>(got, 0));
    }
    return done;
  }

  bool read_cached(uint64_t offset, ByteSpan out) override {
    const iovec buffer{out.data(), out.size()};
    return ::preadv2(fd_.get(), &buffer, 1, static_cast<off_t>(offset), RWF_NOWAIT) == std::ssize(out);
  }

  void write(uint64_t offset, ByteView data) override {
    for (size_t done = 0; done < data.size();) {
      const ssize_t put = ::pwrite(fd_.get(), &data[done], data.size() - done, static_cast<off_t>(offset + done));
      if (put < 0 && errno != EINTR) fail_system("write", path_);
      done += static_cast<size_t>(std::max<ssize_t>(put, 0));
    }
  }

  void truncate(uint64_t size_bytes) override {
    if (::ftruncate(fd_.get(), static_cast<off_t>(size_bytes)) != 0) fail_system("resize", path_);
  }

  void allocate(uint64_t size_bytes) override {
    if (const int error = ::posix_fallocate(fd_.get(), 0, static_cast<off_t>(size_bytes)))
      fail_system("make room for", path_, error);
  }

  uint64_t size_bytes() override {
    struct stat status {};
    if (::fstat(fd_.get(), &status) != 0) fail_system("examine", path_);
    return static_cast<uint64_t>(status.st_size);
  }

  void sync() override {
    if (::fdatasync(fd_.get()) == 0) return;
    // Linux now counts the pages as written. Whoever reads this file next must see what the disk has instead.
    const int error = errno;
    ::posix_fadvise(fd_.get(), 0, 0, POSIX_FADV_DONTNEED);
    fail_system("sync", path_, error);
  }

  void begin_sync() override { ::sync_file_range(fd_.get(), 0, 0, SYNC_FILE_RANGE_WRITE); }

 private:
  std::string path_;
  Descriptor fd_;
};

class RealFileSystem final : public FileSystem {
 public:
  std::unique_ptr<File> open(const std::string& path, IfMissing if_missing) override {
    return std::make_unique<RealFile>(path, O_RDWR | (if_missing == IfMissing::create ? O_CREAT : 0));
  }

  void remove(const std::string& path) override {
    if (::unlink(path.c_str()) != 0 && errno != ENOENT) fail_system("remove", path);
  }

  void rename(const std::string& from, const std::string& to) override {
    if (::rename(from.c_str(), to.c_str()) != 0) fail_system("replace", to);
  }

  void make_directory(const std::string& path) override {
    std::error_code ignored;
    if (fs::is_directory(path, ignored)) return;
    const std::string parent = fs::absolute(path).parent_path();
    make_directory(parent);
    if (::mkdir(path.c_str(), 0700) != 0 && !fs::is_directory(path, ignored)) fail_system("create", path);
    sync_directory(parent);
  }

  std::vector<std::string> list(const std::string& directory) override {
    std::vector<std::string> names;
    std::error_code error;
    for (const fs::directory_entry& entry : fs::directory_iterator(directory, error)) {
      names.push_back(entry.path().filename());
    }
    if (error) fail_system("list", directory, error.value());
    return names;
  }

  void sync_directory(const std::string& directory) override {
    if (::fsync(open_or_fail(directory, O_RDONLY | O_DIRECTORY).get()) != 0) fail_system("sync", directory);
  }

  uint64_t free_bytes(const std::string& directory) override {
    std::error_code unknown;
    return fs::space(directory, unknown).available;
  }

  const char* sqlite_vfs() override { return nullptr; }
};

}  // namespace

FileSystem& real_file_system() {
  static RealFileSystem instance;
  return instance;
}

std::string read_whole_file(const std::string& path, uint64_t max_bytes) {
  return read_to_end(open_or_fail(path, O_RDONLY).get(), path, max_bytes);
}

std::string read_to_end(int fd, const std::string& name, uint64_t max_bytes) {
  std::string contents;
  std::array<char, 16 * kKiB> buffer{};
  while (const ssize_t got = ::read(fd, buffer.data(), buffer.size())) {
    if (got < 0 && errno != EINTR) fail_system("read", name);
    contents.append(buffer.data(), static_cast<size_t>(std::max<ssize_t>(got, 0)));
    if (contents.size() > max_bytes) fail("{} is larger than {}. Is it the right file?", name, format_size(max_bytes));
  }
  return contents;
}

void replace_whole_file(const std::string& path, std::string_view contents) {
  const std::string draft = fmt::format("{}.{}.new", path, ::getpid());
  try {
    RealFile file(draft, O_WRONLY | O_CREAT | O_TRUNC);
    file.write(0, bytes_of(contents));
    file.sync();
    real_file_system().rename(draft, path);
  } catch (const Error&) {
    ::unlink(draft.c_str());
    throw;
  }
  real_file_system().sync_directory(fs::absolute(path).parent_path());
}

}  // namespace vmroam
