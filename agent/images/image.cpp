#include "agent/images/image.hpp"

#include <fcntl.h>
#include <libnbd.h>
#include <unistd.h>

#include <algorithm>

#include "common/error.hpp"
#include "common/model/ranges.hpp"
#include "common/os/process.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kChunkBytes = kMiB;
constexpr size_t kInFlight = 4;
constexpr uint64_t kWritebackStepBytes = 8 * kMiB;
constexpr uint64_t kStatusBytes = 2 * kGiB;

struct Survey {
  uint64_t next = 0;
  uint64_t size = 0;
  std::vector<Image::Stretch> data;

  void add(uint64_t length, bool zero) {
    length = std::min(length, size - next);
    // Whole sectors, since that is what the store takes.
    const uint64_t start = round_down(next, kSectorBytes);
    next += length;
    if (zero || length == 0) return;
    if (data.empty() || data.back().offset + data.back().length < start) data.push_back({start, 0});
    data.back().length = std::min(size, round_up(next, kSectorBytes)) - data.back().offset;
  }
};

// NOLINTNEXTLINE(readability-non-const-parameter): libnbd's type
int note_extents(void* context, const char* name, uint64_t offset, uint32_t* entries, size_t count, int* /*error*/) {
  auto& survey = *static_cast<Survey*>(context);
  if (std::string_view(name) != LIBNBD_CONTEXT_BASE_ALLOCATION || offset != survey.next) return 0;
  for (size_t i = 0; i + 1 < count; i += 2) survey.add(entries[i], (entries[i + 1] & LIBNBD_STATE_ZERO) != 0);
  return 0;
}

}  // namespace

void require_qemu_tools() {
  if (!is_on_path("qemu-img") || !is_on_path("qemu-nbd"))
    fail("images are read and written with qemu-img and qemu-nbd. Install them: sudo apt install qemu-utils");
}

void Image::Close::operator()(nbd_handle* handle) const {
  nbd_shutdown(handle, LIBNBD_SHUTDOWN_ABANDON_PENDING);
  nbd_close(handle);
}

Image::Image(std::string location) : location_(std::move(location)), handle_(nbd_create()) {
  check(handle_ ? nbd_add_meta_context(handle_.get(), LIBNBD_CONTEXT_BASE_ALLOCATION) : -1, "open");
}

void Image::check(int64_t result, const char* action) const {
  if (result >= 0) return;
  fail("cannot {} {}: {}{}", action, location_, nbd_get_error(),
       std::string_view(action) == "read" ? ". It may be damaged or cut off. Check it, or copy it again." : "");
}

void Image::serve_file(const std::string& qemu_name, const std::string& format, bool writable) {
  // It would spend most of its time mapping a new buffer for each request.
  std::vector<std::string> words = {"env", "MALLOC_MMAP_THRESHOLD_=16777216", "MALLOC_TRIM_THRESHOLD_=67108864"};
  words.insert(words.end(), {"qemu-nbd", "--format=" + format, "--cache=writeback", "--aio=threads"});
  if (!writable) words.emplace_back("--read-only");
  words.push_back(qemu_name);
  std::vector<char*> arguments(words.size() + 1);
  std::ranges::transform(words, arguments.begin(), [](std::string& word) { return word.data(); });
  check(nbd_connect_systemd_socket_activation(handle_.get(), arguments.data()), "open");
}

void Image::measure() {
  const int64_t size = nbd_get_size(handle_.get());
  check(size, "measure");
  size_bytes_ = static_cast<uint64_t>(size);
}

Image Image::connect(const std::string& uri) {
  Image image(uri);
  image.check(nbd_connect_uri(image.handle_.get(), uri.c_str()), "connect to");
  image.measure();
  return image;
}

Image Image::open(const std::string& path, const std::string& qemu_name, const std::string& format) {
  Image image(path);
  image.serve_file(qemu_name, format, false);
  image.measure();
  return image;
}

Image Image::create(const std::string& path, const std::string& format, uint64_t size_bytes) {
  require_qemu_tools();
  run_process({"qemu-img", "create", "-f", format, path, std::to_string(size_bytes)});
  Image image(path);
  image.serve_file(path, format, true);
  image.size_bytes_ = size_bytes;
  image.written_file_ = Descriptor(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  return image;
}

std::vector<Image::Stretch> Image::data() const {
  Survey survey{0, size_bytes_, {}};
  const bool can_ask = nbd_can_meta_context(handle_.get(), LIBNBD_CONTEXT_BASE_ALLOCATION) == 1;
  while (survey.next < size_bytes_) {
    const uint64_t from = survey.next;
    const uint64_t length = std::min(kStatusBytes, size_bytes_ - from);
    if (can_ask) nbd_block_status(handle_.get(), length, from, {note_extents, &survey, nullptr}, 0);
    if (survey.next == from) survey.add(length, false);  // it would not say, so we read it all
  }
  return survey.data;
}

void Image::await(int64_t cookie, const char* action) const {
  for (int done = 0; (done = nbd_aio_command_completed(handle_.get(), static_cast<uint64_t>(cookie))) != 1;) {
    check(done, action);
    check(nbd_poll(handle_.get(), -1), action);
  }
}

void Image::read(const std::vector<Stretch>& stretches, const std::function<void(uint64_t, ByteView)>& take) const {
  const auto finish_oldest = [&] {
    await(pending_.front().cookie, "read");
    take(pending_.front().offset, pending_.front().data);
    Bytes buffer = std::move(pending_.front().data);
    pending_.erase(pending_.begin());
    return buffer;
  };
  for (const Stretch& stretch : stretches) {
    for (uint64_t offset = stretch.offset, end = offset + stretch.length; offset < end;) {
      Bytes buffer = pending_.size() < kInFlight ? Bytes() : finish_oldest();
      buffer.resize(std::min(end, round_down(offset, kChunkBytes) + kChunkBytes) - offset);
      const int64_t cookie = nbd_aio_pread(handle_.get(), buffer.data(), buffer.size(), offset, {}, 0);
      check(cookie, "read");
      pending_.push_back({cookie, offset, std::move(buffer)});
      offset += pending_.back().data.size();
    }
  }
  while (!pending_.empty()) finish_oldest();
}

void Image::write(uint64_t offset, Bytes data) {
  if (pending_.size() == kInFlight) {
    await(pending_.front().cookie, "write");
    pending_.erase(pending_.begin());
  }
  const int64_t cookie = nbd_aio_pwrite(handle_.get(), data.data(), data.size(), offset, {}, 0);
  check(cookie, "write");
  unflushed_bytes_ += data.size();
  pending_.push_back({cookie, offset, std::move(data)});

  // The disk works while we do. This is only a hint, where a flush would hold up the writes that follow it.
  if (unflushed_bytes_ < kWritebackStepBytes) return;
  unflushed_bytes_ = 0;
  ::sync_file_range(written_file_.get(), 0, 0, SYNC_FILE_RANGE_WRITE);
}

void Image::flush() {
  for (; !pending_.empty(); pending_.erase(pending_.begin())) await(pending_.front().cookie, "write");
  check(nbd_flush(handle_.get(), 0), "sync");
}

}  // namespace vmroam
