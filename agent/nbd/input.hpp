// Buffered reading of a socket, so that many small requests cost one system call. One thread uses it.
#pragma once

#include <cstring>
#include <optional>
#include <thread>

#include "common/os/event_loop.hpp"
#include "common/os/unix_socket.hpp"

namespace vmroam::nbd {

class Input {
 public:
  explicit Input(int fd) : fd_(fd) {}

  // Returns whether take(count) would not wait.
  bool has(size_t count) const { return end_ - start_ >= count; }

  // Waits for the next `count` bytes, and returns them, or nothing once the client has gone. They are valid until the
  // next call.
  std::optional<ByteView> take(size_t count) {
    if (!has(count)) make_room(count);
    while (!has(count)) {
      // Past a large payload, read little: whatever is read there must be moved to make room for the next.
      const size_t limit = count > kReceiveBytes / 2 ? start_ + count + kPeekBytes : start_ + kReceiveBytes;
      const size_t got = receive(ByteSpan(buffer_).first(std::min(limit, buffer_.size())).subspan(end_));
      if (got == 0) return std::nullopt;
      end_ += got;
    }
    start_ += count;
    return ByteView(buffer_).subspan(start_ - count, count);
  }

  // Waits for the next bytes, and puts them into `out`. Returns false if the client goes first.
  bool take_into(ByteSpan out) {
    size_t done = std::min(out.size(), end_ - start_);
    copy_bytes(*take(done), out);
    for (size_t got = 1; done < out.size() && got != 0; done += got) got = receive(out.subspan(done));
    return done == out.size();
  }

  // Returns whether the client has sent more than has been taken.
  bool has_more() {
    if (has(1)) return true;
    start_ = 0;
    end_ = receive_waiting(fd_, ByteSpan(buffer_).first(kPeekBytes));
    return has(1);
  }

  // Discards `count` bytes. Returns false if the client goes first.
  bool skip(uint64_t count) {
    for (; count > kReceiveBytes; count -= kReceiveBytes) {
      if (!take(kReceiveBytes)) return false;
    }
    return take(count).has_value();
  }

 private:
  static constexpr size_t kReceiveBytes = 128 * kKiB;
  static constexpr size_t kPeekBytes = 512;
  static constexpr size_t kMaxIdleBytes = 8 * kMiB;
  static constexpr Duration kLongestSpin{50};

  // To be woken takes longer than most requests do, and costs the client time too. So while they come in quick
  // succession, the next is awaited without sleeping.
  size_t receive(ByteSpan out) {
    const Instant began = real_now();
    for (; is_busy_ && real_now() < began + kLongestSpin; std::this_thread::yield()) {
      if (const size_t got = receive_waiting(fd_, out)) return got;
    }
    const size_t got = receive_some(fd_, out);
    is_busy_ = real_now() < began + kLongestSpin;
    return got;
  }

  void make_room(size_t count) {
    std::memmove(buffer_.data(), buffer_.data() + start_, end_ - start_);
    end_ -= std::exchange(start_, 0);
    const size_t wanted = std::max(count + kPeekBytes, kReceiveBytes);
    if (buffer_.size() < wanted || buffer_.size() > std::max(wanted, kMaxIdleBytes)) {
      buffer_.resize(wanted);
      buffer_.shrink_to_fit();
    }
  }

  const int fd_;
  Bytes buffer_ = Bytes(kReceiveBytes);
  size_t start_ = 0;
  size_t end_ = 0;
  bool is_busy_ = false;
};

}  // namespace vmroam::nbd
