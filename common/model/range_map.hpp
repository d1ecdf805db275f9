// A map from sector ranges to values. It is a RowTree, so its copies cost nothing and share memory, and it has no lock.
#pragma once

#include <algorithm>
#include <optional>
#include <tuple>
#include <utility>

#include "common/model/ranges.hpp"
#include "common/model/row_tree.hpp"

namespace vmroam {

// The value of a map that is only a set, and the space of a map that has only one.
struct Nothing {
  auto operator<=>(const Nothing&) const = default;
  static std::array<uint64_t, 0> columns() { return {}; }
  static Nothing from_columns(const uint64_t* /*columns*/) { return {}; }
};

// What a map counts as it changes.
struct MapTotals {
  uint64_t entries = 0;
  Sector sectors = 0;
  Sector data_sectors = 0;  // It leaves out those whose value fails has_data(), where there is such a function.
};

// Ranges overlap only if they lie in different spaces, and those that continue each other are one entry. Values and
// spaces turn into numbers by columns(), in which spaces sort as they do themselves, and back by from_columns(). If
// `Value` has `advanced(sectors)`, that gives the value of a range's tail; otherwise a value holds for the whole range.
// If it has a `sequence`, that is its last column.
//
// A visitor may return void, or false to stop. It must not change the map.
template <class Value, class Space = Nothing>
class RangeMap {
 public:
  // A row has the space, the range's end and length, and the value.
  static constexpr size_t kEnd = std::tuple_size_v<decltype(Space().columns())>;
  static constexpr size_t kColumns = kEnd + 2 + std::tuple_size_v<decltype(Value().columns())>;

  struct Entry {
    [[no_unique_address]] Space space;
    SectorRange range;
    [[no_unique_address]] Value value;

    // Returns the part of this entry that lies within `window`.
    Entry clipped_to(SectorRange window) const {
      const SectorRange part = range.clipped_to(window);
      return {space, part, value_at(part.start)};
    }
    // Returns the value from `sector` on.
    Value value_at(Sector sector) const {
      if constexpr (requires { value.advanced(sector); }) {
        return value.advanced(sector - range.start);
      } else {
        return value;
      }
    }
  };

  RangeMap() = default;
  // Makes a map that has been saved.
  RangeMap(NodePtr root, const MapTotals& totals) : tree_(kShape, std::move(root)), totals_(totals) {}
  RangeMap(const RangeMap&) = default;
  RangeMap(RangeMap&& other) noexcept : tree_(std::move(other.tree_)), totals_(std::exchange(other.totals_, {})) {}
  RangeMap& operator=(RangeMap other) noexcept {
    tree_ = std::move(other.tree_);
    totals_ = other.totals_;
    return *this;
  }
  ~RangeMap() = default;

  bool empty() const { return size() == 0; }
  // These return the number of entries, and the bytes that they cover.
  size_t size() const { return totals_.entries; }
  uint64_t bytes() const { return totals_.sectors * kSectorBytes; }
  const MapTotals& totals() const { return totals_; }
  const RowTree& tree() const { return tree_; }

  // Gives `range` this value, in place of whatever it had.
  void assign(SectorRange range, const Value& value = {}, const Space& space = {}) {
    for (Entry entry{space, range, value}; !range.empty() && !try_to_assign(entry);) {
    }
  }

  // Removes `range`, splitting the entries at its ends.
  void erase(SectorRange range, const Space& space = {}) {
    for (bool goes_on = !range.empty(); goes_on && !empty();) {
      RowTree::Cursor at = cursor_at(space, range.start);
      const Overlap overlap = overlap_at(at, range, space);
      goes_on = overlap.may_go_on;
      if (overlap.from != overlap.to) replace(at, overlap, std::array{overlap.head, overlap.tail});
    }
  }

  // Calls `visit` with each entry, clipped to `range`, in order.
  template <class Visit>
  void visit(SectorRange range, const Space& space, Visit&& visit) const {
    if (range.empty()) return;
    visit_from(space, range.start, [&](const Entry& entry) {
      return entry.space == space && entry.range.start < range.end && goes_on(visit, entry.clipped_to(range)) &&
             entry.range.end < range.end;
    });
  }

  template <class Visit>
  void visit(SectorRange range, Visit&& visit) const {
    this->visit(range, Space{}, visit);
  }

  // Calls `visit` with each whole entry, from the one that holds `sector` of `space`, or the next, through all later
  // spaces.
  template <class Visit>
  void visit_from(const Space& space, Sector sector, Visit&& visit) const {
    if (empty()) return;
    for (RowTree::Cursor at = cursor_at(space, sector); at.has_row(); at.step()) {
      if (!goes_on(visit, entry_in(at.leaf(), at.index()))) return;
    }
  }

  // Calls `visit` with every entry of every space, in order.
  template <class Visit>
  void visit_all(Visit&& visit) const {
    visit_from({}, 0, visit);
  }

  // Calls `visit` with each part of `range` that no entry covers.
  template <class Visit>
  void visit_gaps(SectorRange range, const Space& space, Visit&& visit) const {
    Sector next = range.start;
    this->visit(range, space, [&](const Entry& entry) {
      if (entry.range.start > next) visit(SectorRange{next, entry.range.start});
      next = entry.range.end;
    });
    if (next < range.end) visit(SectorRange{next, range.end});
  }

  // Calls `visit` with each entry whose sequence is above this one, clipped to `range`. It skips most of the others.
  template <class Visit>
  void visit_newer(uint64_t sequence, SectorRange range, Visit&& visit) const {
    tree_.visit_newer(sequence, key_of({}, range.start), each_entry([&](const Entry& entry) {
                        return entry.range.start < range.end &&
                               (entry.value.sequence <= sequence || goes_on(visit, entry.clipped_to(range)));
                      }));
  }

  // Calls `visit` with the whole entries of each leaf that `other` does not share, from `sector` of the first space on.
  template <class Visit>
  void visit_unshared(const RangeMap& other, Sector sector, Visit&& visit) const {
    tree_.visit_unshared(other.tree_, key_of({}, sector), each_entry(visit));
  }

  // Calls `visit` with exactly what `other` lacks or gives another value, in order. It takes time by the leaves that
  // the two do not share. A map with several spaces must be given every sector.
  template <class Visit>
  void visit_not_in(const RangeMap& other, Visit&& visit, SectorRange range = {0, kLast}) const {
    RowTree::Cursor theirs(other.tree_);
    bool has_begun = false;
    visit_unshared(other, range.start, [&](const Entry& whole) {
      Entry rest = whole.clipped_to(range);
      if (rest.range.empty()) return false;
      if (!std::exchange(has_begun, true)) theirs.seek_after(key_of(rest.space, rest.range.start));
      while (!rest.range.empty() && theirs.has_row()) {
        const Entry next = entry_in(theirs.leaf(), theirs.index());
        if (std::tie(next.space, next.range.end) <= std::tie(rest.space, rest.range.start)) {
          theirs.seek_after(key_of(rest.space, rest.range.start));
          continue;
        }
        if (next.space != rest.space || next.range.start >= rest.range.end) break;
        if (next.range.end <= rest.range.end) theirs.step();
        const Sector start = std::max(next.range.start, rest.range.start);
        const Entry differing =
            rest.clipped_to({0, next.value_at(start) == rest.value_at(start) ? start : next.range.end});
        if (!differing.range.empty() && !goes_on(visit, differing)) return false;
        rest = rest.clipped_to({next.range.end, kLast});
      }
      return rest.range.empty() || goes_on(visit, rest);
    });
  }

  // Returns the first entry within `range`, clipped to it.
  std::optional<Entry> first_in(SectorRange range, const Space& space = {}) const {
    std::optional<Entry> found;
    visit(range, space, [&](const Entry& entry) {
      found = entry;
      return false;
    });
    return found;
  }

  // Returns the entry that `choice` picks. There must be one.
  Entry any_entry(uint64_t choice) const { return entry_of(tree_.any_row(choice)); }

  // Returns an entry of a leaf.
  static Entry entry_in(const PackedRows& leaf, size_t index) { return entry_of(leaf.row(index, kColumns)); }

 private:
  static constexpr bool kHasSequence = requires(Value value) { value.sequence; };
  static constexpr TreeShape kShape{kColumns, kEnd + 1, kHasSequence};
  static constexpr Sector kLast = ~Sector{0};
  static_assert(kColumns <= kMaxColumns);

  // The rows of one leaf that a range touches, and what they have before and after it.
  struct Overlap {
    size_t from = 0;
    size_t to = 0;
    Entry head{};
    Entry tail{};
    bool may_go_on = false;  // The next leaf may have more.
  };

  static Row key_of(const Space& space, Sector end) {
    Row row{};
    std::ranges::copy(space.columns(), row.begin());
    row[kEnd] = end;
    return row;
  }

  static Row row_of(const Entry& entry) {
    Row row = key_of(entry.space, entry.range.end);
    row[kEnd + 1] = entry.range.sectors();
    std::ranges::copy(entry.value.columns(), row.begin() + kEnd + 2);
    return row;
  }

  static Entry entry_of(const Row& row) {
    return {Space::from_columns(row.data()),
            {row[kEnd] - row[kEnd + 1], row[kEnd]},
            Value::from_columns(row.data() + kEnd + 2)};
  }

  template <class Visit>
  static bool goes_on(Visit& visit, const Entry& entry) {
    if constexpr (std::is_void_v<decltype(visit(entry))>) {
      visit(entry);
      return true;
    } else {
      return visit(entry);
    }
  }

  template <class Visit>
  static RowTree::VisitLeaf each_entry(const Visit& visit) {
    return [&visit](const PackedRows& leaf, size_t index) {
      while (index < leaf.size() && goes_on(visit, entry_in(leaf, index))) ++index;
      return index == leaf.size();
    };
  }

  static bool continues(const Entry& left, const Entry& right) {
    return !left.range.empty() && !right.range.empty() && left.space == right.space &&
           left.range.end == right.range.start && left.value_at(left.range.end) == right.value;
  }

  // Returns the place of the first entry that ends after `sector`.
  RowTree::Cursor cursor_at(const Space& space, Sector sector) const {
    RowTree::Cursor at(tree_);
    at.seek_after(key_of(space, sector));
    return at;
  }

  static Overlap overlap_at(const RowTree::Cursor& at, SectorRange range, const Space& space) {
    Overlap overlap{at.index(), at.index()};
    for (; overlap.to < at.leaf().size(); ++overlap.to) {
      const Entry entry = entry_in(at.leaf(), overlap.to);
      if (entry.space != space || entry.range.start >= range.end) return overlap;
      if (overlap.to == overlap.from) overlap.head = entry.clipped_to({0, range.start});
      overlap.tail = entry.clipped_to({range.end, kLast});
    }
    overlap.may_go_on = overlap.tail.range.empty() && !at.is_in_last_leaf();
    return overlap;
  }

  void count(const Entry& entry, uint64_t sign) {
    totals_.entries += sign;
    totals_.sectors += sign * entry.range.sectors();
    if constexpr (requires { has_data(entry.value); }) {
      if (!has_data(entry.value)) return;
    }
    totals_.data_sectors += sign * entry.range.sectors();
  }

  // It leaves out those of `entries` that are empty.
  template <size_t kCount>
  void replace(RowTree::Cursor& at, const Overlap& overlap, const std::array<Entry, kCount>& entries) {
    for (size_t index = overlap.from; index < overlap.to; ++index) count(entry_in(at.leaf(), index), ~uint64_t{0});
    std::array<Row, kCount> rows;
    size_t size = 0;
    for (const Entry& entry : entries) {
      if (entry.range.empty()) continue;
      rows[size++] = row_of(entry);
      count(entry, 1);
    }
    tree_.replace(at, overlap.from, overlap.to, std::span(rows).first(size));
  }

  // Returns false if it has only made way for the entry, or made that take in a neighbour.
  bool try_to_assign(Entry& entry) {
    RowTree::Cursor at = cursor_at(entry.space, entry.range.start);
    if (empty()) return replace(at, {}, std::array{entry}), true;
    Overlap overlap = overlap_at(at, entry.range, entry.space);
    if (overlap.may_go_on) return replace(at, overlap, std::array{overlap.head}), false;
    if (overlap.head.range.empty() && overlap.from == 0 && entry.range.start != 0 && !at.is_in_first_leaf()) {
      const RowTree::Cursor earlier = cursor_at(entry.space, entry.range.start - 1);
      if (const Entry left = entry_in(earlier.leaf(), earlier.index()); continues(left, entry)) {
        entry = {left.space, {left.range.start, entry.range.end}, left.value};
        return false;
      }
    }
    if (overlap.head.range.empty() && overlap.from > 0) overlap.head = entry_in(at.leaf(), --overlap.from);
    if (overlap.tail.range.empty() && overlap.to < at.leaf().size()) overlap.tail = entry_in(at.leaf(), overlap.to++);
    if (continues(overlap.head, entry)) {
      const Entry head = std::exchange(overlap.head, {});
      entry = {head.space, {head.range.start, entry.range.end}, head.value};
    }
    if (continues(entry, overlap.tail)) entry.range.end = std::exchange(overlap.tail, {}).range.end;
    replace(at, overlap, std::array{overlap.head, entry, overlap.tail});
    return true;
  }

  RowTree tree_{kShape};
  MapTotals totals_;
};

using RangeSet = RangeMap<Nothing>;

}  // namespace vmroam
