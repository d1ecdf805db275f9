#include "agent/object_stores/folder_store.hpp"

#include <dirent.h>
#include <fcntl.h>
#include <sodium.h>
#include <sys/stat.h>

#include <algorithm>
#include <array>
#include <ctime>
#include <system_error>
#include <tuple>

#include "agent/object_stores/object_names.hpp"
#include "agent/object_stores/pacing.hpp"
#include "common/error.hpp"
#include "common/os/descriptor.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

class FolderStore final : public ObjectStore {
 public:
  explicit FolderStore(std::string path) : top_(std::move(path)) {}

  void make_folder(const std::string& folder) override {
    require_object_name_part(folder);
    cancellation_.check();
    if (::mkdir(top_.c_str(), 0777) == 0) {
      // The parent may be closed to reading, and then it cannot be synced.
      if (const Descriptor parent(::open((top_ + "/..").c_str(), kFolderFlags)); parent) sync_folder(parent, "..");
    } else if (const int error = errno; ::access(top_.c_str(), F_OK) != 0) {
      refuse("make", "", error);
    }
    const Descriptor top = open_top();
    if (::mkdirat(top.get(), folder.c_str(), 0777) != 0 && errno != EEXIST) refuse("make", folder);
    sync_folder(top, "");
  }

  void put(const std::string& name, ByteView data, uint64_t limit_bytes_per_second) override {
    const ObjectPath path = split_object_name(name);
    const Descriptor folder = require_folder(path.folder);
    std::array<uint8_t, 12> random{};
    randombytes_buf(random.data(), random.size());
    const std::string draft = hex(random) + std::string(kDraftSuffix);
    try {
      write_draft(folder, draft, name, data, limit_bytes_per_second);
      if (::renameat(folder.get(), draft.c_str(), folder.get(), path.file.c_str()) != 0) refuse("write", name);
    } catch (...) {
      ::unlinkat(folder.get(), draft.c_str(), 0);
      throw;
    }
    sync_folder(folder, path.folder);
  }

  std::optional<Bytes> get(const std::string& name, uint64_t offset, uint64_t size) override {
    invariant(size > 0, "a get asks for some bytes");
    const ObjectPath path = split_object_name(name);
    const Descriptor folder = require_folder(path.folder);
    // O_NONBLOCK keeps a named pipe in the object's place from holding the thread.
    const Descriptor file(::openat(folder.get(), path.file.c_str(), O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK));
    if (!file) {
      if (errno != ENOENT) refuse("read", name);
      require_folder(path.folder);  // The disk may have gone since the folder was opened.
      return std::nullopt;
    }
    struct stat status {};
    if (::fstat(file.get(), &status) != 0) refuse("read", name);
    if (!S_ISREG(status.st_mode)) fail("{} is not a regular file. Move it out of the vault.", shown(name));
    const auto file_size = static_cast<uint64_t>(status.st_size);
    Bytes data(std::min(size, file_size - std::min(offset, file_size)));
    for (size_t done = 0; done < data.size();) {
      cancellation_.check();
      const size_t piece = std::min(data.size() - done, kPieceBytes);
      const ssize_t count = ::pread(file.get(), data.data() + done, piece, static_cast<off_t>(offset + done));
      if (count < 0 && errno != EINTR) refuse("read", name);
      if (count == 0) data.resize(done);
      if (count > 0) done += static_cast<size_t>(count);
    }
    return data;
  }

  std::vector<ListedObject> list(const std::string& folder_name) override {
    require_object_name_part(folder_name);
    const Descriptor folder = open_folder(folder_name);
    if (!folder) return {};
    const int copy = ::fcntl(folder.get(), F_DUPFD_CLOEXEC, 0);
    const std::unique_ptr<DIR, int (*)(DIR*)> entries(copy < 0 ? nullptr : ::fdopendir(copy), ::closedir);
    if (!entries) {
      const Descriptor unused(copy);
      refuse("list", folder_name);
    }
    std::vector<ListedObject> objects;
    while (true) {
      cancellation_.check();
      errno = 0;
      const dirent* entry = ::readdir(entries.get());
      if (!entry && errno != 0) refuse("list", folder_name);
      if (!entry) break;
      const bool is_object = is_object_name_part(entry->d_name);
      if (!is_object && !is_draft(entry->d_name)) continue;
      struct stat status {};
      if (::fstatat(folder.get(), entry->d_name, &status, AT_SYMLINK_NOFOLLOW) != 0) {
        if (errno != ENOENT) refuse("list", folder_name);
      } else if (S_ISREG(status.st_mode) && is_object) {
        objects.push_back({entry->d_name, static_cast<uint64_t>(status.st_size)});
      } else if (S_ISREG(status.st_mode) && status.st_mtime < std::time(nullptr) - kStaleDraftSeconds) {
        ::unlinkat(folder.get(), entry->d_name, 0);
      }
    }
    require_folder(folder_name);  // A disk that goes away can end a list early with no error.
    return objects;
  }

  void remove(const std::string& name) override {
    const ObjectPath path = split_object_name(name);
    const Descriptor folder = open_folder(path.folder);
    if (folder && ::unlinkat(folder.get(), path.file.c_str(), 0) != 0 && errno != ENOENT) refuse("remove", name);
  }

  void cancel() override { cancellation_.cancel(); }

 private:
  static constexpr int kFolderFlags = O_RDONLY | O_DIRECTORY | O_CLOEXEC;
  static constexpr size_t kPieceBytes = kMiB;
  static constexpr std::string_view kDraftSuffix = ".part";
  static constexpr time_t kStaleDraftSeconds = 24 * 3600;

  static bool is_draft(std::string_view file) {
    return file.ends_with(kDraftSuffix) && is_object_name_part(file.substr(0, file.size() - kDraftSuffix.size()));
  }

  std::string shown(std::string_view name) const {
    return printable(name.empty() ? top_ : fmt::format("{}/{}", top_, name));
  }

  // Throws the error for a failed system call on `name`, which is relative to the top folder.
  [[noreturn]] void refuse(std::string_view action, std::string_view name, int error = errno) const {
    const std::string cause =
        fmt::format("cannot {} {}: {}", action, shown(name), std::generic_category().message(error));
    switch (error) {
      case ENOENT:
      case ENODEV:
      case ENXIO:
      case ENOMEDIUM:
      case ESTALE:
      case ENOTCONN:
      case EHOSTDOWN:
      case EHOSTUNREACH:
      case ENETUNREACH:
      case ETIMEDOUT:
        fail(Failure::unreachable,
             "{}. The vault's folder is not there: plug the disk in or mount it; `vmctl vault set NAME --path FOLDER` "
             "if it is elsewhere on this machine.",
             cause);
      case ENOSPC:
      case EDQUOT:
        fail(
            "{}. The vault's disk is full: free some space, or keep less with `vmctl vault set NAME --keep` and `vmctl "
            "vault collect NAME --now`.",
            cause);
      case EROFS: fail("{}. The vault's disk is read-only: check it for errors, and mount it for writing.", cause);
      case EACCES:
      case EPERM: fail("{}. Give this user permission to read and write the vault's folder.", cause);
      case EIO:
        fail("{}. The vault's disk was pulled out or is failing: plug it in again, and run `vmctl vault check NAME`.",
             cause);
      case ENOTDIR: fail("{}. Name a folder with `vmctl vault set NAME --path FOLDER`.", cause);
      default: fail("{}. Check the vault's folder and the disk that holds it.", cause);
    }
  }

  Descriptor open_top() const {
    cancellation_.check();
    Descriptor top(::open(top_.c_str(), kFolderFlags));
    if (!top) refuse("open", "");
    return top;
  }

  // Returns no descriptor if the top folder is there and lacks this one.
  Descriptor open_folder(const std::string& name) const {
    const Descriptor top = open_top();
    Descriptor folder(::openat(top.get(), name.c_str(), kFolderFlags));
    if (!folder && errno != ENOENT) refuse("open", name);
    return folder;
  }

  Descriptor require_folder(const std::string& name) const {
    Descriptor folder = open_folder(name);
    if (!folder) refuse("open", name, ENOENT);
    return folder;
  }

  void sync_folder(const Descriptor& folder, std::string_view name) const {
    // Some shares and FUSE file systems cannot sync a folder.
    if (::fsync(folder.get()) != 0 && errno != EINVAL && errno != ENOTSUP && errno != ENOSYS) refuse("sync", name);
  }

  // The file is closed on return, since a share may refuse to rename one that is open.
  void write_draft(const Descriptor& folder, const std::string& draft, const std::string& name, ByteView data,
                   uint64_t limit_bytes_per_second) const {
    const Descriptor file(::openat(folder.get(), draft.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666));
    if (!file) refuse("write", name);
    TransferPace pace(limit_bytes_per_second, cancellation_);
    while (!data.empty()) {
      const ssize_t count = ::write(file.get(), data.data(), pace.admit(std::min(data.size(), kPieceBytes)));
      if (count < 0 && errno == EINTR) continue;
      if (count <= 0) refuse("write", name, count == 0 ? ENOSPC : errno);
      data = data.subspan(static_cast<size_t>(count));
      // Otherwise the page cache would hold it all, and send it to a share in one burst.
      if (limit_bytes_per_second != 0) std::ignore = ::sync_file_range(file.get(), 0, 0, SYNC_FILE_RANGE_WRITE);
    }
    if (::fsync(file.get()) != 0) refuse("write", name);
  }

  const std::string top_;
  Cancellation cancellation_;
};

}  // namespace

std::shared_ptr<ObjectStore> open_folder_store(const std::string& path) {
  if (!path.starts_with('/') || path.find('\0') != std::string::npos) {
    fail(Failure::usage, "'{}' cannot be a vault's folder. Give an absolute path.", printable(path));
  }
  invariant(sodium_init() >= 0, "libsodium starts");
  return std::make_shared<FolderStore>(path);
}

}  // namespace vmroam
