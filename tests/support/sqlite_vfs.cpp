#include "tests/support/sqlite_vfs.hpp"

#include <algorithm>

#include "common/os/loop.hpp"

namespace vmroam::testing {
namespace {

struct VfsFile : sqlite3_file {
  FileSystem* files;
  std::unique_ptr<File> file;
  std::string unsynced_directory;
};

VfsFile& ours(sqlite3_file* file) { return *static_cast<VfsFile*>(file); }
FileSystem& files_of(sqlite3_vfs* vfs) { return *static_cast<FileSystem*>(vfs->pAppData); }
std::string directory_of(const std::string& path) { return path.substr(0, path.rfind('/')); }

int status_of(const Task& work) {
  const Outcome error = attempt(work);
  if (!error) return SQLITE_OK;
  return error->system_error() == ENOSPC ? SQLITE_FULL : SQLITE_IOERR;
}

sqlite3_io_methods make_methods() {
  sqlite3_io_methods methods{};
  methods.iVersion = 1;
  methods.xClose = [](sqlite3_file* file) {
    std::destroy_at(&ours(file));
    return SQLITE_OK;
  };
  methods.xRead = [](sqlite3_file* file, void* buffer, int count, sqlite3_int64 offset) {
    const ByteSpan out(static_cast<uint8_t*>(buffer), static_cast<size_t>(count));
    const size_t got = ours(file).file->read(static_cast<uint64_t>(offset), out);
    clear_bytes(out.subspan(got));
    return got == out.size() ? SQLITE_OK : SQLITE_IOERR_SHORT_READ;
  };
  methods.xWrite = [](sqlite3_file* file, const void* buffer, int count, sqlite3_int64 offset) {
    return status_of([&] {
      ours(file).file->write(static_cast<uint64_t>(offset),
                             {static_cast<const uint8_t*>(buffer), static_cast<size_t>(count)});
    });
  };
  methods.xTruncate = [](sqlite3_file* file, sqlite3_int64 size) {
    return status_of([&] { ours(file).file->truncate(static_cast<uint64_t>(size)); });
  };
  methods.xSync = [](sqlite3_file* file, int) {
    const int status = status_of([&] {
      ours(file).file->sync();
      if (!ours(file).unsynced_directory.empty())
        ours(file).files->sync_directory(std::exchange(ours(file).unsynced_directory, ""));
    });
    return status == SQLITE_OK ? SQLITE_OK : SQLITE_IOERR_FSYNC;
  };
  methods.xFileSize = [](sqlite3_file* file, sqlite3_int64* size) {
    *size = static_cast<sqlite3_int64>(ours(file).file->size_bytes());
    return SQLITE_OK;
  };
  methods.xLock = methods.xUnlock = [](sqlite3_file*, int) { return SQLITE_OK; };
  methods.xCheckReservedLock = [](sqlite3_file*, int* reserved) { return *reserved = 0; };
  methods.xFileControl = [](sqlite3_file*, int, void*) { return SQLITE_NOTFOUND; };
  methods.xSectorSize = [](sqlite3_file*) { return 512; };
  methods.xDeviceCharacteristics = [](sqlite3_file*) { return SQLITE_IOCAP_POWERSAFE_OVERWRITE; };
  return methods;
}

int open_file(sqlite3_vfs* vfs, const char* path, sqlite3_file* file, int flags, int* flags_out) {
  static const sqlite3_io_methods kMethods = make_methods();
  file->pMethods = nullptr;
  if (flags_out != nullptr) *flags_out = flags;
  return status_of([&] {
    if (path == nullptr) fail("no temporary files");
    auto opened = files_of(vfs).open(
        path, (flags & SQLITE_OPEN_CREATE) != 0 ? FileSystem::IfMissing::create : FileSystem::IfMissing::fail);
    // As SQLite's own VFS does, this makes the names of journals durable, but not that of the database.
    new (file) VfsFile{
        {&kMethods}, &files_of(vfs), std::move(opened), (flags & SQLITE_OPEN_MAIN_DB) != 0 ? "" : directory_of(path)};
  });
}

}  // namespace

SqliteVfs::SqliteVfs(FileSystem& files)
    : name_(fmt::format("vmroam-{:x}", reinterpret_cast<uintptr_t>(this))), vfs_(*sqlite3_vfs_find(nullptr)) {
  vfs_.zName = name_.c_str();
  vfs_.pAppData = &files;
  vfs_.szOsFile = sizeof(VfsFile);
  vfs_.xOpen = open_file;
  vfs_.xDelete = [](sqlite3_vfs* vfs, const char* path, int sync_directory) {
    return status_of([&] {
      files_of(vfs).remove(path);
      if (sync_directory != 0) files_of(vfs).sync_directory(directory_of(path));
    });
  };
  vfs_.xAccess = [](sqlite3_vfs* vfs, const char* path, int, int* exists) {
    *exists = 0;
    attempt([&] { *exists = files_of(vfs).open(path, FileSystem::IfMissing::fail)->size_bytes() != 0 ? 1 : 0; });
    return SQLITE_OK;
  };
  vfs_.xFullPathname = [](sqlite3_vfs*, const char* path, int size, char* out) {
    sqlite3_snprintf(size, out, "%s", path);
    return SQLITE_OK;
  };
  sqlite3_vfs_register(&vfs_, 0);
}

}  // namespace vmroam::testing
