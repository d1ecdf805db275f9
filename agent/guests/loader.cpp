#include "agent/guests/loader.hpp"

#include <fcntl.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/uio.h>

#include "common/os/event_loop.hpp"

namespace vmroam {
namespace {

constexpr std::array<uint8_t, 4> kStreamMagic = {'Q', 'E', 'V', 'M'};
constexpr unsigned kMaxOpenings = 16;
constexpr Duration kGivingUpTime = 10s;
constexpr size_t kFifoBytes = kMiB;
constexpr size_t kInPlaceBytes = 256 * kKiB;
// A part is written again only after more than the FIFO holds has gone in behind it, so QEMU has read it by then.
constexpr size_t kRingBytes = kFifoBytes + 3 * kInPlaceBytes;

}  // namespace

class Loader::Fifo {
 public:
  explicit Fifo(std::string path) : path_(std::move(path)) {
    ::unlink(path_.c_str());
    // Open for reading too, so that neither we nor libvirt wait for the other to open it.
    if (::mkfifo(path_.c_str(), 0600) != 0 ||
        !(fd_ = Descriptor(::open(path_.c_str(), O_RDWR | O_NONBLOCK | O_CLOEXEC))))
      fail_system("create", path_);
    ::fcntl(fd(), F_SETPIPE_SZ, kFifoBytes);
  }
  Fifo(const Fifo&) = delete;
  Fifo& operator=(const Fifo&) = delete;
  ~Fifo() { ::unlink(path_.c_str()); }

  const std::string& path() const { return path_; }
  int fd() const { return fd_.get(); }
  // Its reader finds the end of the file.
  void close() { fd_ = Descriptor(); }

  bool has_been_read() const {
    int unread = 0;
    if (::ioctl(fd(), FIONREAD, &unread) != 0) fail_system("watch", path_);
    return unread == 0;
  }

 private:
  const std::string path_;
  Descriptor fd_;
};

Loader::Loader(Hypervisor& hypervisor, std::string path, const std::string& xml, Task abandon, Find find,
               Reporter& reporter)
    : hypervisor_(hypervisor),
      find_(std::move(find)),
      reporter_(reporter),
      path_(std::move(path)),
      header_(save_file_header(xml)),
      abandon_(std::move(abandon)) {
  offer_next();
  restoring_ = std::async(std::launch::async, [this, xml] { hypervisor_.restore(path_, xml); });
}

// A QEMU that is still waiting finds the end of its stream, and gives up. One that hangs is ended.
Loader::~Loader() {
  ::unlink(path_.c_str());
  opened_.reset();
  next_.reset();
  if (!restoring_.valid()) return;
  attempt(abandon_);
  if (restoring_.wait_for(kGivingUpTime) == std::future_status::ready) return;
  attempt([&] {
    if (const std::optional<Guest> guest = find_()) guest->force_off();
  });
}

// Whoever opens it takes the first byte, which tells us so, and then waits for the rest.
void Loader::offer_next() {
  if (offered_ == kMaxOpenings) fail("libvirt opens the guest's memory again and again, and does not load it.");
  next_ = std::make_unique<Fifo>(fmt::format("{}.{}", path_, offered_++));
  put(*next_, ByteView(header_).first(1));
  ::unlink(path_.c_str());
  if (::symlink(next_->path().c_str(), path_.c_str()) != 0) fail_system("create", path_);
}

void Loader::start() {
  while (!opened_ || !opened_->has_been_read()) {
    if (next_->has_been_read()) {
      opened_ = std::move(next_);
      offer_next();
      put(*opened_, ByteView(header_).subspan(1));
      put(*opened_, kStreamMagic);
    }
    check(2ms);
    reporter_.progress("starting QEMU", 0, 0);
  }
}

void Loader::feed(ByteView bytes) {
  const size_t repeated = std::min(bytes.size(), kStreamMagic.size() - magic_seen_);
  if (!std::ranges::equal(bytes.first(repeated), ByteView(kStreamMagic).subspan(magic_seen_, repeated)))
    fail("the guest's memory is not a stream of QEMU's.");
  magic_seen_ += repeated;
  put(*opened_, bytes.subspan(repeated));
}

// The ring is mapped by itself, so that what the FIFO still refers to when this ends is never used for anything else.
void Loader::feed_in_place(const std::function<size_t(ByteSpan)>& write) {
  if (!ring_) {
    void* memory = ::mmap(nullptr, kRingBytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED) fail_system("allocate", "memory");
    ring_.reset(static_cast<uint8_t*>(memory), [](uint8_t* ring) { ::munmap(ring, kRingBytes); });
  }
  if (ring_used_ + kInPlaceBytes > kRingBytes) ring_used_ = 0;
  const ByteSpan room = ByteSpan(ring_.get(), kRingBytes).subspan(ring_used_, kInPlaceBytes);
  const ByteView written = room.first(write(room));
  ring_used_ += written.size();
  put(*opened_, written, true);
}

void Loader::finish() {
  opened_->close();
  if (restoring_.valid()) restoring_.get();
}

void Loader::check(Duration wait) {
  if (!restoring_.valid()) fail("QEMU has stopped reading the guest's memory.");
  if (restoring_.wait_for(wait) == std::future_status::ready) restoring_.get();
}

void Loader::put(const Fifo& fifo, ByteView bytes, bool in_place) {
  for (Instant last_read = real_now(); !bytes.empty();) {
    const iovec lent{const_cast<uint8_t*>(bytes.data()), bytes.size()};
    ssize_t written = in_place ? ::vmsplice(fifo.fd(), &lent, 1, SPLICE_F_NONBLOCK) : -1;
    if (written < 0 && (!in_place || errno != EAGAIN)) written = ::write(fifo.fd(), bytes.data(), bytes.size());
    if (written < 0 && errno != EAGAIN) fail_system("write to", fifo.path());
    bytes = bytes.subspan(static_cast<size_t>(std::max<ssize_t>(written, 0)));
    if (written > 0) last_read = real_now();
    if (pollfd request{.fd = fifo.fd(), .events = POLLOUT, .revents = 0}; written > 0 || ::poll(&request, 1, 50) != 0)
      continue;
    check(0s);
    const Duration silence = real_now() - last_read;
    if (silence_limit_ && silence > *silence_limit_) fail("QEMU has stopped taking the guest's memory.");
    if (silence > 2s) reporter_.progress("waiting for QEMU", 0, 0);
  }
}

}  // namespace vmroam
