#include "agent/memory/guest_ram.hpp"

#include <fcntl.h>

#include <filesystem>

#include "common/error.hpp"

namespace vmroam {

std::optional<GuestRam> GuestRam::of(pid_t qemu) {
  namespace fs = std::filesystem;
  std::error_code ignored;
  std::optional<GuestRam> found;
  for (const fs::directory_entry& entry : fs::directory_iterator(fmt::format("/proc/{}/fd", qemu), ignored)) {
    if (!fs::read_symlink(entry.path(), ignored).string().starts_with("/memfd:memory-backend-memfd")) continue;
    Descriptor fd(::open(entry.path().c_str(), O_RDONLY | O_CLOEXEC));
    if (!fd || found) return std::nullopt;
    found = GuestRam(std::move(fd));
  }
  return found;
}

uint64_t GuestRam::size_bytes() const {
  return static_cast<uint64_t>(std::max<off_t>(::lseek(fd_.get(), 0, SEEK_END), 0));
}

void GuestRam::visit(const std::function<void(uint64_t, ByteView)>& visit) const {
  Bytes chunk(256 * kKiB);
  // What the guest never touched is a hole.
  for (off_t offset = 0; (offset = ::lseek(fd_.get(), offset, SEEK_DATA)) >= 0;) {
    const ssize_t got = ::pread(fd_.get(), chunk.data(), chunk.size(), offset);
    if (got < static_cast<ssize_t>(kPageBytes)) fail_system("read", "the guest's memory");
    for (size_t at = 0; at + kPageBytes <= static_cast<size_t>(got); at += kPageBytes, offset += kPageBytes) {
      const ByteView page = ByteView(chunk).subspan(at, kPageBytes);
      if (!is_all_zeroes(page)) visit(static_cast<uint64_t>(offset) / kPageBytes, page);
    }
  }
}

}  // namespace vmroam
