#include "agent/images/locked_file.hpp"

#include <fcntl.h>

#include "common/error.hpp"

namespace vmroam {
namespace {

// QEMU takes a shared lock on the first of these bytes of a file that it writes, and on the second of one that nobody
// else may write.
constexpr off_t kWritingByte = 101;
constexpr off_t kNoOtherWriterByte = 201;

flock lock_on(off_t byte, short type) {
  flock lock{};
  lock.l_type = type;
  lock.l_start = byte;
  lock.l_len = 1;
  return lock;
}

}  // namespace

LockedFile::LockedFile(std::string path) : path_(std::move(path)) {
  if (::stat(path_.c_str(), &before_) == 0) {
    if (!S_ISREG(before_.st_mode) && !S_ISBLK(before_.st_mode))
      fail("{} is not a disk image. Name a file or a block device.", path_);
    if (S_ISBLK(before_.st_mode) && !Descriptor(::open(path_.c_str(), O_RDONLY | O_CLOEXEC | O_EXCL)) && errno == EBUSY)
      fail("{} is mounted or in use. Unmount all of it, and try again.", path_);
    file_ = Descriptor(::open(path_.c_str(), O_RDONLY | O_CLOEXEC));
  }
  if (!file_)
    fail("cannot read {}: {}. Check its path and permissions.", path_, std::generic_category().message(errno));

  // A file system that has no locks leaves it to require_unchanged().
  flock ours = lock_on(kNoOtherWriterByte, F_RDLCK);
  flock theirs = lock_on(kWritingByte, F_WRLCK);
  ::fcntl(file_.get(), F_OFD_SETLK, &ours);
  if (::fcntl(file_.get(), F_OFD_GETLK, &theirs) == 0 && theirs.l_type != F_UNLCK)
    fail("{} is in use: a running VM or another program has it open for writing. Shut that down first.", path_);
}

void LockedFile::require_unchanged() const {
  struct stat now {};
  if (::fstat(file_.get(), &now) != 0) fail_system("look at", path_);
  if (now.st_size != before_.st_size || now.st_mtim.tv_sec != before_.st_mtim.tv_sec ||
      now.st_mtim.tv_nsec != before_.st_mtim.tv_nsec)
    fail("{} changed while it was being read. Shut down the VM that uses it, or let its copy finish first.", path_);
}

}  // namespace vmroam
