#include "common/model/packed_rows.hpp"

#include <algorithm>
#include <vector>

#include "common/error.hpp"

namespace vmroam {
namespace {

// Doubling would leave a third of all maps' memory unused.
constexpr size_t kRowsToGrowBy = 8;

}  // namespace

PackedRows::PackedRows(size_t columns, std::span<const Row> rows) {
  invariant(rows.size() <= kMaxRows && columns <= kMaxColumns, "a table is small");
  std::array<uint8_t, kMaxColumns> widths{};
  Row highs{};
  for (size_t column = 0; column < columns && !rows.empty(); ++column) {
    uint64_t differing = 0;
    for (const Row& row : rows) differing |= row[column] ^ rows.front()[column];
    widths[column] = static_cast<uint8_t>((std::bit_width(differing) + 7) / 8);
    highs[column] = rows.front()[column] & ~low_bytes(widths[column]);
    row_bytes_ += widths[column];
  }
  bytes_.resize(kHeadBytes + 9 * columns + rows.size() * row_bytes_ + kSlackBytes);
  bytes_[0] = static_cast<uint8_t>(rows.size());
  bytes_[1] = static_cast<uint8_t>(columns);
  std::memcpy(&bytes_[kHeadBytes], widths.data(), columns);
  std::memcpy(&bytes_[kHeadBytes + columns], highs.data(), 8 * columns);
  for (size_t index = 0; index < rows.size(); ++index) put(index, rows[index]);
}

PackedRows::PackedRows(ByteView bytes) : bytes_(bytes.size() + kSlackBytes) {
  copy_bytes(bytes, bytes_);
  bool is_sound = columns() <= kMaxColumns && offset_of(0) <= bytes.size();
  for (size_t column = 0; is_sound && column < columns(); ++column) {
    is_sound = width(column) <= 8;
    row_bytes_ += width(column);
  }
  if (!is_sound || offset_of(size()) != bytes.size()) fail_damaged("a page of a map is damaged");
}

size_t PackedRows::first_after(const Row& key, size_t count) const {
  size_t low = 0;
  for (size_t left = size(); left > 0;) {
    const size_t middle = low + left / 2;
    const uint8_t* next = row_at(middle);
    size_t column = 0;
    uint64_t number = take(next, column);
    while (number == key[column] && column + 1 < count) number = take(next, ++column);
    const bool is_after = number > key[column];
    low = is_after ? low : middle + 1;
    left = is_after ? left / 2 : left - left / 2 - 1;
  }
  return low;
}

bool PackedRows::fits(const Row& row) const {
  for (size_t column = 0; column < columns(); ++column) {
    if ((row[column] & ~low_bytes(width(column))) != high(column)) return false;
  }
  return true;
}

void PackedRows::put(size_t index, const Row& row) {
  uint8_t* next = bytes_.data() + offset_of(index);
  const uint64_t behind = load(next + row_bytes_);
  uint8_t* const end = next + row_bytes_;
  for (size_t column = 0, count = columns(); column < count; next += width(column++))
    std::memcpy(next, &row[column], sizeof(uint64_t));
  std::memcpy(end, &behind, sizeof behind);
}

void PackedRows::replace(size_t from, size_t to, std::span<const Row> rows) {
  const size_t count = size() - (to - from) + rows.size();
  invariant(from <= to && to <= size() && count <= kMaxRows, "a table is small");
  if (!std::ranges::all_of(rows, [&](const Row& row) { return fits(row); })) {
    std::vector<Row> all;
    all.reserve(count);
    for (size_t index = 0; index < from; ++index) all.push_back(row(index));
    all.insert(all.end(), rows.begin(), rows.end());
    for (size_t index = to; index < size(); ++index) all.push_back(row(index));
    *this = PackedRows(columns(), all);
    return;
  }
  if (count != size()) {
    const size_t wanted = offset_of(count) + kSlackBytes;
    if (wanted > bytes_.capacity()) bytes_.reserve(wanted + kRowsToGrowBy * row_bytes_);
    if (count > size()) bytes_.resize(wanted);
    std::memmove(bytes_.data() + offset_of(from + rows.size()), row_at(to), (size() - to) * row_bytes_);
    bytes_.resize(wanted);
    bytes_[0] = static_cast<uint8_t>(count);
  }
  for (const Row& row : rows) put(from++, row);
}

}  // namespace vmroam
