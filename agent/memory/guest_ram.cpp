#include "agent/memory/guest_ram.hpp"

#include <fcntl.h>
#include <sys/uio.h>

#include <filesystem>

#include "common/error.hpp"
#include "common/os/file_system.hpp"
#include "common/os/loop.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kPagesPerLook = 4096;
constexpr uint64_t kPagesPerRead = 64;
// Bits of a page map's entry. A page that was only read is the kernel's one page of zeroes, and so not exclusive.
constexpr uint64_t kExclusive = uint64_t{1} << 56, kSwapped = uint64_t{1} << 62;

Descriptor open_memfd(pid_t qemu) {
  namespace fs = std::filesystem;
  std::error_code ignored;
  for (const fs::directory_entry& entry : fs::directory_iterator(fmt::format("/proc/{}/fd", qemu), ignored)) {
    if (fs::read_symlink(entry.path(), ignored).string().starts_with("/memfd:memory-backend-memfd"))
      return Descriptor(::open(entry.path().c_str(), O_RDONLY | O_CLOEXEC));
  }
  return {};
}

}  // namespace

bool GuestRam::must_be_shared() {
  std::string scope = "0";
  attempt([&] { scope = read_whole_file("/proc/sys/kernel/yama/ptrace_scope", kKiB); });
  return !scope.starts_with('0') || ::sysconf(_SC_PAGESIZE) != kPageBytes;
}

std::optional<GuestRam> GuestRam::of(pid_t qemu, const Place& place) {
  if (!place.shared && ::sysconf(_SC_PAGESIZE) != kPageBytes) return std::nullopt;
  GuestRam ram(qemu, place,
               place.shared ? open_memfd(qemu)
                            : Descriptor(::open(fmt::format("/proc/{}/pagemap", qemu).c_str(), O_RDONLY | O_CLOEXEC)));
  Bytes page(kPageBytes);
  return ram.fd_ && ram.read(0, page) ? std::optional(std::move(ram)) : std::nullopt;
}

void GuestRam::find_written(uint64_t first, std::vector<bool>& written) const {
  if (place_.shared) {
    const off_t data = ::lseek(fd_.get(), static_cast<off_t>(first * kPageBytes), SEEK_DATA);
    for (size_t index = 0; index < written.size(); ++index)
      written[index] = data >= 0 && first + index >= static_cast<uint64_t>(data) / kPageBytes;
    return;
  }
  std::vector<uint64_t> entries(written.size());
  const size_t size = entries.size() * sizeof(uint64_t);
  const auto offset = static_cast<off_t>((place_.address / kPageBytes + first) * sizeof(uint64_t));
  if (::pread(fd_.get(), entries.data(), size, offset) != static_cast<ssize_t>(size)) fail("the guest has ended.");
  for (size_t index = 0; index < written.size(); ++index)
    written[index] = (entries[index] & (kExclusive | kSwapped)) != 0;
}

bool GuestRam::read(uint64_t first, ByteSpan pages) const {
  if (place_.shared)
    return ::pread(fd_.get(), pages.data(), pages.size(), static_cast<off_t>(first * kPageBytes)) == std::ssize(pages);
  const iovec ours{pages.data(), pages.size()};
  // NOLINTNEXTLINE(performance-no-int-to-ptr): it points into another process
  const iovec theirs{reinterpret_cast<void*>(place_.address + first * kPageBytes), pages.size()};
  return ::process_vm_readv(qemu_, &ours, 1, &theirs, 1, 0) == std::ssize(pages);
}

// The first mark is that of the page `first`.
void GuestRam::visit_from(uint64_t first, const std::vector<bool>& marks, const LostWrites::Visit& visit) const {
  Bytes buffer(kPagesPerRead * kPageBytes);
  for (uint64_t start = 0, count = 0; start < marks.size(); start += std::max<uint64_t>(count, 1)) {
    for (count = 0; count < kPagesPerRead && start + count < marks.size() && marks[start + count];) ++count;
    if (count != 0 && !read(first + start, ByteSpan(buffer).first(count * kPageBytes)))
      fail_system("read", "the guest's memory");
    for (uint64_t index = 0; index < count; ++index)
      visit(first + start + index, ByteView(buffer).subspan(index * kPageBytes, kPageBytes));
  }
}

void GuestRam::visit_marked(const std::vector<bool>& marks, const LostWrites::Visit& visit) const {
  visit_from(0, marks, visit);
}

void GuestRam::visit_every(uint64_t stride, const LostWrites::Visit& visit,
                           const LostWrites::Expected& expected) const {
  std::vector<bool> wanted;
  for (uint64_t first = 0, end = size_bytes() / kPageBytes; first < end; first += wanted.size()) {
    wanted.resize(std::min(kPagesPerLook, end - first));
    find_written(first, wanted);
    for (uint64_t index = 0, next = round_up(first, stride); index < wanted.size(); ++index) {
      const bool is_next = first + index == next;
      next += is_next ? stride : 0;
      wanted[index] = is_next && (wanted[index] || expected(first + index));
    }
    visit_from(first, wanted, [&](uint64_t number, ByteView page) {
      if (!is_all_zeroes(page)) visit(number, page);
    });
  }
}

}  // namespace vmroam
