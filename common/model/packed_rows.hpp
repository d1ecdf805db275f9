// A small table of numbers that takes few bytes, and is searched and changed without being unpacked.
//
// The rows of a table mostly agree in the high bytes of each column. So those are kept once, and a row has only the low
// ones. docs/formats.md has the layout, which is the same in memory and on disk.
#pragma once

#include <array>
#include <bit>
#include <cstring>
#include <span>

#include "common/bytes.hpp"

namespace vmroam {

constexpr size_t kMaxColumns = 10;
using Row = std::array<uint64_t, kMaxColumns>;

class PackedRows {
 public:
  static constexpr size_t kMaxRows = UINT8_MAX;

  // Packs the first `columns` of each row.
  PackedRows(size_t columns, std::span<const Row> rows);
  // Takes what bytes() has given. Throws if that is no table.
  explicit PackedRows(ByteView bytes);

  size_t size() const { return bytes_[0]; }
  size_t columns() const { return bytes_[1]; }
  ByteView bytes() const { return ByteView(bytes_).first(bytes_.size() - kSlackBytes); }

  // Returns a row, of which only the first `count` columns are set.
  Row row(size_t index, size_t count) const {
    Row row;
    const uint8_t* next = row_at(index);
    for (size_t column = 0; column < count; ++column) row[column] = take(next, column);
    return row;
  }
  Row row(size_t index) const { return row(index, columns()); }
  // Returns the index of the first row that sorts after `key` by the first `count` columns, or size().
  size_t first_after(const Row& key, size_t count) const;

  // Puts `rows` in the place of those from `from` up to `to`.
  void replace(size_t from, size_t to, std::span<const Row> rows);

 private:
  // Each number is read and written as eight bytes, so there is room for that behind the last.
  static constexpr size_t kSlackBytes = sizeof(uint64_t);
  static constexpr size_t kHeadBytes = 2;
  static_assert(std::endian::native == std::endian::little);

  static uint64_t load(const uint8_t* bytes) {
    uint64_t number = 0;
    std::memcpy(&number, bytes, sizeof number);
    return number;
  }
  static uint64_t low_bytes(size_t width) { return ((uint64_t{1} << 4 * width) << 4 * width) - 1; }

  size_t width(size_t column) const { return bytes_.data()[kHeadBytes + column]; }
  uint64_t high(size_t column) const { return load(bytes_.data() + kHeadBytes + columns() + 8 * column); }
  size_t offset_of(size_t index) const { return kHeadBytes + 9 * columns() + index * row_bytes_; }
  const uint8_t* row_at(size_t index) const { return bytes_.data() + offset_of(index); }
  uint64_t take(const uint8_t*& next, size_t column) const {
    const uint64_t number = high(column) | (load(next) & low_bytes(width(column)));
    next += width(column);
    return number;
  }
  bool fits(const Row& row) const;
  void put(size_t index, const Row& row);

  Bytes bytes_;
  size_t row_bytes_ = 0;
};

}  // namespace vmroam
