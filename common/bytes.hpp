// Byte buffers, views of them, and the units of size.
#pragma once

#include <cstdint>
#include <cstring>
#include <span>
#include <string_view>
#include <type_traits>
#include <utility>
#include <vector>

namespace vmroam {

using Bytes = std::vector<uint8_t>;
using ByteSpan = std::span<uint8_t>;
using ByteView = std::span<const uint8_t>;

constexpr uint64_t kKiB = 1024;
constexpr uint64_t kMiB = 1024 * kKiB;
constexpr uint64_t kGiB = 1024 * kMiB;
constexpr uint64_t kTiB = 1024 * kGiB;

// These view text as bytes, and bytes as text, without a copy.
inline ByteView bytes_of(std::string_view text) { return {reinterpret_cast<const uint8_t*>(text.data()), text.size()}; }
inline std::string_view text_of(ByteView bytes) { return {reinterpret_cast<const char*>(bytes.data()), bytes.size()}; }

// Copies `from` to the start of `to`, which must be large enough. Prefer it to std::ranges::copy, which GCC 12 turns
// into a loop over single bytes.
inline void copy_bytes(ByteView from, ByteSpan to) {
  if (!from.empty()) std::memcpy(to.first(from.size()).data(), from.data(), from.size());
}

inline void append(Bytes& to, ByteView bytes) { to.insert(to.end(), bytes.begin(), bytes.end()); }

inline void clear_bytes(ByteSpan bytes) {
  if (!bytes.empty()) std::memset(bytes.data(), 0, bytes.size());
}

inline bool is_all_zeroes(ByteView data) {
  return data.empty() || (data[0] == 0 && std::memcmp(data.data(), data.data() + 1, data.size() - 1) == 0);
}

// These view the memory of a value, whose type must have no padding.
template <class T>
requires std::has_unique_object_representations_v<T> ByteView memory_of(const T& value) {
  return {reinterpret_cast<const uint8_t*>(&value), sizeof value};
}

template <class T>
requires std::has_unique_object_representations_v<T> ByteSpan writable_memory_of(T& value) {
  return {reinterpret_cast<uint8_t*>(&value), sizeof value};
}

}  // namespace vmroam
