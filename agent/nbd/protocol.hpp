// The numbers of the NBD protocol that we use, and its big-endian encoding.
#pragma once

#include <cstdint>

#include "common/bytes.hpp"

namespace vmroam::nbd {

constexpr uint64_t kServerMagic = 0x4e42444d41474943;
constexpr uint64_t kOptionMagic = 0x49484156454f5054;
constexpr uint64_t kOptionReplyMagic = 0x3e889045565a9;
constexpr uint32_t kRequestMagic = 0x25609513;
constexpr uint32_t kSimpleReplyMagic = 0x67446698;
constexpr uint32_t kStructuredReplyMagic = 0x668e33ef;

constexpr uint32_t kMaxPayloadBytes = 32 * kMiB;
constexpr uint32_t kAllocationContext = 1;

namespace handshake_flag {
constexpr uint16_t kFixedNewstyle = 1 << 0;
constexpr uint16_t kNoZeroes = 1 << 1;
}  // namespace handshake_flag

enum class Option : uint32_t {
  export_name = 1,
  abort = 2,
  list = 3,
  info = 6,
  go = 7,
  structured_reply = 8,
  list_meta_context = 9,
  set_meta_context = 10,
};

enum class OptionReply : uint32_t {
  ack = 1,
  server = 2,
  info = 3,
  meta_context = 4,
  unsupported = 0x80000001,
  policy = 0x80000002,
  invalid = 0x80000003,
  unknown_export = 0x80000006,
  too_big = 0x80000009,
};

enum class Info : uint16_t { size_and_flags = 0, block_size = 3 };

namespace export_flag {
constexpr uint16_t kHasFlags = 1 << 0;
constexpr uint16_t kReadOnly = 1 << 1;
constexpr uint16_t kFlush = 1 << 2;
constexpr uint16_t kFua = 1 << 3;
constexpr uint16_t kTrim = 1 << 5;
constexpr uint16_t kWriteZeroes = 1 << 6;
constexpr uint16_t kDontFragment = 1 << 7;
constexpr uint16_t kMultiConn = 1 << 8;
constexpr uint16_t kCache = 1 << 10;
constexpr uint16_t kFastZero = 1 << 11;
}  // namespace export_flag

enum class Command : uint16_t { read, write, disconnect, flush, trim, cache, write_zeroes, block_status };

namespace command_flag {
constexpr uint16_t kFua = 1 << 0;
constexpr uint16_t kNoHole = 1 << 1;
constexpr uint16_t kDontFragment = 1 << 2;
constexpr uint16_t kRequestOne = 1 << 3;
constexpr uint16_t kFastZero = 1 << 4;
}  // namespace command_flag

enum class Chunk : uint16_t { none = 0, data = 1, block_status = 5, error = 0x8001 };
constexpr uint16_t kLastChunk = 1;
constexpr uint32_t kHoleAndZero = 3;

// The protocol's own error numbers, whatever the host's are.
enum class Status : uint32_t { ok = 0, not_permitted = 1, io = 5, invalid = 22, no_space = 28, shutdown = 108 };

// Reads a big-endian number or enum from sizeof(T) bytes.
template <class T>
T load_big_endian(const uint8_t* bytes) {
  uint64_t value = 0;
  for (size_t i = 0; i < sizeof(T); ++i) value = value << 8 | bytes[i];
  return static_cast<T>(value);
}

// Bytes on their way out. It keeps its memory, and does not clear what it is about to overwrite.
class Output {
 public:
  // Appends each value in big-endian order, at the size of its type.
  template <class... Values>
  void put(Values... values) {
    (put_one(static_cast<uint64_t>(values), sizeof values), ...);
  }
  void put_bytes(ByteView bytes) { std::copy(bytes.begin(), bytes.end(), extend(bytes.size()).begin()); }

  // Appends `count` bytes for the caller to fill. The span is valid until the next change.
  ByteSpan extend(size_t count) {
    if (buffer_.size() < size_ + count) buffer_.resize(size_ + count);
    size_ += count;
    return ByteSpan(buffer_).subspan(size_ - count, count);
  }
  // Drops all but the first `size` bytes.
  void cut_to(size_t size) {
    size_ = size;
    if (size == 0 && buffer_.size() > 8 * kMiB) buffer_ = Bytes();
  }
  size_t size() const { return size_; }
  ByteView bytes() const { return ByteView(buffer_).first(size_); }

 private:
  void put_one(uint64_t value, size_t count) {
    for (uint8_t& byte : extend(count)) byte = static_cast<uint8_t>(value >> (8 * --count));
  }

  Bytes buffer_;
  size_t size_ = 0;
};

}  // namespace vmroam::nbd
