#include "agent/memory/mirror.hpp"

#include <fcntl.h>
#include <sys/stat.h>

#include "common/fleet/keys.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kMirrorVersion = 1;
constexpr uint64_t kMaxMirrorPages = 4 * kTiB / kPageBytes;

// The header has the first page of the file.
off_t offset_of_page(uint64_t number) { return static_cast<off_t>((number + 1) * kPageBytes); }

bool is_mirror_size(uint64_t pages) { return pages <= kMaxMirrorPages && pages % kGroupPages == 0; }

}  // namespace

void fail_mirror(const std::string& cause) { throw Error(Failure::failed, cause, kMirrorFailed); }

Mirror::Mirror(std::string path)
    : path_(std::move(path)), file_(::open(path_.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600)) {
  if (!file_) fail_system("open", path_);
  if (::pread(file_.get(), &header_, sizeof header_, 0) != sizeof header_ || header_.version != kMirrorVersion ||
      !is_mirror_size(header_.pages) || is_all_zeroes(ByteView(header_.key).first(sizeof(uint64_t))))
    header_ = {};
}

void Mirror::shape(uint64_t pages, const std::optional<TagKey>& key) {
  if (pages == 0 || !is_mirror_size(pages)) fail_mirror("no guest has that much memory");
  if (pages == header_.pages && key.value_or(header_.key) == header_.key) return;
  unload();
  Header header{kMirrorVersion, pages, {}};
  copy_bytes(key ? Bytes(key->begin(), key->end()) : secret_random_bytes(sizeof header.key), header.key);
  if ((std::exchange(header_.pages, 0) != pages && ::ftruncate(file_.get(), 0) != 0) ||
      ::pwrite(file_.get(), &header, sizeof header, 0) != sizeof header)
    fail_system("write", path_);
  header_ = header;
}

uint64_t Mirror::stored_bytes() const {
  struct stat facts {};
  return ::fstat(file_.get(), &facts) == 0 ? static_cast<uint64_t>(facts.st_blocks) * 512 : 0;
}

bool Mirror::is_empty() const { return ::lseek(file_.get(), 0, SEEK_END) <= offset_of_page(0); }

bool Mirror::is_loaded() const {
  const Lock lock(mutex_);
  return table_.pages() != 0;
}

void Mirror::load(const std::function<void()>& between) {
  if (is_loaded()) return;
  MirrorTable table(pages());
  Bytes buffer(kGroupPages * kPageBytes);
  bool is_readable = true;
  for (uint64_t first = 0, reads = 0; is_readable; first += kGroupPages) {
    if (reads++ % 64 == 0) between();
    const off_t data = ::lseek(file_.get(), offset_of_page(first), SEEK_DATA);
    if (data < 0 && errno == ENXIO) break;
    if (data >= 0) first = static_cast<uint64_t>(data) / kPageBytes - 1;
    if (first >= pages()) break;
    const ssize_t got = ::pread(file_.get(), buffer.data(), buffer.size(), offset_of_page(first));
    if (got == 0) break;
    is_readable = got > 0 && static_cast<size_t>(got) % kPageBytes == 0;
    for (uint64_t index = 0; is_readable && index < std::min(static_cast<size_t>(got) / kPageBytes, pages() - first);
         ++index) {
      const ByteView page = ByteView(buffer).subspan(index * kPageBytes, kPageBytes);
      if (!is_all_zeroes(page)) table.set(first + index, {tag_of(page), checksum(page)});
    }
  }
  if (!is_readable && ::ftruncate(file_.get(), offset_of_page(0)) != 0) fail_system("empty", path_);
  const Lock lock(mutex_);
  table_ = is_readable ? std::move(table) : MirrorTable(pages());
}

void Mirror::unload() {
  const Lock lock(mutex_);
  table_ = MirrorTable();
}

void Mirror::give_up(const std::string& cause) {
  unload();
  fail_mirror(fmt::format("{} {}", path_, cause));
}

bool Mirror::find(uint64_t hash, ByteSpan page) const {
  Lock lock(mutex_);
  const std::optional<uint64_t> number = table_.number_of(hash);
  lock.unlock();
  return number && ::pread(file_.get(), page.data(), kPageBytes, offset_of_page(*number)) == kPageBytes &&
         checksum(page) == hash;
}

Digest Mirror::root() {
  const Lock lock(mutex_);
  return table_.root();
}

std::vector<uint64_t> Mirror::leaves() {
  const Lock lock(mutex_);
  return table_.leaves();
}

void Mirror::read(uint64_t number, ByteSpan page) {
  if (tag_at(number) == kTagOfZeroes) return clear_bytes(page);
  read(number, std::array{iovec{page.data(), page.size()}});
}

void Mirror::read(uint64_t first, std::span<const iovec> pages) {
  if (::preadv(file_.get(), pages.data(), static_cast<int>(pages.size()), offset_of_page(first)) !=
      static_cast<ssize_t>(pages.size() * kPageBytes))
    give_up("cannot be read");
  for (const iovec& page : pages) {
    if (tag_of({static_cast<const uint8_t*>(page.iov_base), kPageBytes}) != tag_at(first++)) give_up("is damaged");
  }
}

bool Mirror::write(uint64_t number, ByteView page, const PageTag& tag) {
  static const Bytes zeroes(kPageBytes);
  if (number >= table().pages()) fail_mirror("a page lies outside the guest's memory");
  if (tag == tag_at(number)) return false;
  if (::pwrite(file_.get(), page.empty() ? zeroes.data() : page.data(), kPageBytes, offset_of_page(number)) !=
      kPageBytes)
    give_up("cannot be written");
  const uint64_t hash = checksum(page);
  const Lock lock(mutex_);
  table_.set(number, {tag, hash});
  return true;
}

}  // namespace vmroam
