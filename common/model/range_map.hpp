// A map from sector ranges to values, whose copies share memory.
//
// Entries lie sorted in small leaves under one array. Copying a map copies the array and marks every leaf as shared;
// a shared leaf never changes again, and whoever wants to change it takes a private copy first. So a copy is cheap,
// can be read on any thread, and two related maps are compared by skipping the leaves that they have in common.
// A map itself has no lock.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <optional>
#include <tuple>
#include <vector>

#include "common/model/ranges.hpp"

namespace vmroam {

// The value of a map that is only a set, and the space of a map that has only one.
struct Nothing {
  auto operator<=>(const Nothing&) const = default;
};

// Ranges overlap only if they lie in different spaces. If `Value` has `advanced(sectors)`, that gives the value of a
// range's tail; otherwise a value holds for the whole range.
template <class Value, class Space = Nothing>
class RangeMap {
 public:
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

  // A sorted run of entries, which maps may share.
  struct Leaf {
    explicit Leaf(std::vector<Entry> initial) : entries(std::move(initial)) {}

    std::vector<Entry> entries;
    // Names the contents of a shared leaf within this process.
    const uint64_t serial = next_serial_.fetch_add(1, std::memory_order_relaxed);
    std::atomic<bool> shared = false;
  };

  RangeMap() = default;
  RangeMap(const RangeMap& other) : slots_(other.slots_), size_(other.size_), sectors_(other.sectors_) {
    for (const Slot& slot : slots_) slot.leaf->shared.store(true, std::memory_order_relaxed);
  }
  RangeMap(RangeMap&& other) noexcept { swap(other); }
  RangeMap& operator=(RangeMap other) noexcept {
    swap(other);
    return *this;
  }
  ~RangeMap() = default;

  bool empty() const { return size_ == 0; }
  // These return the number of entries, and the bytes that they cover.
  size_t size() const { return size_; }
  uint64_t bytes() const { return sectors_ * kSectorBytes; }

  // Gives `range` this value, in place of whatever it had.
  void assign(SectorRange range, const Value& value = {}, const Space& space = {}) {
    if (range.empty()) return;
    erase(range, space);
    insert({space, range, value});
  }

  // Removes `range`, splitting the entries at its ends.
  void erase(SectorRange range, const Space& space = {}) {
    while (!range.empty()) {
      const auto [slot, index] = find(space, range.start);
      if (slot == slots_.size()) return;
      const Entry& first = slots_[slot].leaf->entries[index];
      if (first.space != space || first.range.start >= range.end) return;
      if (erase_in_leaf(slot, index, range, space)) return;
    }
  }

  // Calls `visit` with each entry, clipped to `range`, in order. It may return void, or false to stop. It must not
  // change this map.
  template <class Visit>
  void visit(SectorRange range, const Space& space, Visit&& visit) const {
    if (range.empty()) return;
    for (auto [slot, index] = find(space, range.start); slot < slots_.size(); ++slot, index = 0) {
      const std::vector<Entry>& entries = slots_[slot].leaf->entries;
      for (; index < entries.size(); ++index) {
        const Entry& entry = entries[index];
        if (entry.space != space || entry.range.start >= range.end) return;
        if (!goes_on(visit, entry.clipped_to(range))) return;
      }
    }
  }

  template <class Visit>
  void visit(SectorRange range, Visit&& visit) const {
    this->visit(range, Space{}, visit);
  }

  // Calls `visit` with each whole entry, from the one that holds `sector` of `space`, or the next, through all later
  // spaces.
  template <class Visit>
  void visit_from(const Space& space, Sector sector, Visit&& visit) const {
    for (auto [slot, index] = find(space, sector); slot < slots_.size(); ++slot, index = 0) {
      for (const std::vector<Entry>& entries = slots_[slot].leaf->entries; index < entries.size(); ++index) {
        if (!goes_on(visit, entries[index])) return;
      }
    }
  }

  // Calls `visit` with every entry of every space, in order.
  template <class Visit>
  void visit_all(Visit&& visit) const {
    for (const Slot& slot : slots_) {
      for (const Entry& entry : slot.leaf->entries) {
        if (!goes_on(visit, entry)) return;
      }
    }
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

  // Visits at least the entries that `other` lacks, and few more if one map was copied from the other.
  template <class Visit>
  void visit_unshared(const RangeMap& other, Visit&& visit) const {
    auto theirs = other.slots_.begin();
    for (const Slot& slot : slots_) {
      while (theirs != other.slots_.end() && theirs->last < slot.last) ++theirs;
      if (theirs != other.slots_.end() && theirs->leaf == slot.leaf) continue;
      for (const Entry& entry : slot.leaf->entries) {
        if (!goes_on(visit, entry)) return;
      }
    }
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

  // Calls `visit` with each leaf, to save it. It marks the leaves as shared.
  template <class Visit>
  void visit_leaves(Visit&& visit) const {
    for (const Slot& slot : slots_) {
      slot.leaf->shared.store(true, std::memory_order_relaxed);
      visit(static_cast<const Leaf&>(*slot.leaf));
    }
  }

  // Appends a loaded leaf, and marks it as shared. It must not be empty, and must sort after all that is here.
  void append_leaf(std::shared_ptr<Leaf> leaf) {
    leaf->shared.store(true, std::memory_order_relaxed);
    size_ += leaf->entries.size();
    for (const Entry& entry : leaf->entries) sectors_ += entry.range.sectors();
    const Key last = key_of(leaf->entries.back());
    slots_.push_back({last, std::move(leaf)});
  }

 private:
  static constexpr size_t kMaxLeafEntries = 96;
  static constexpr size_t kLeafGrowth = 8;

  struct Key {
    [[no_unique_address]] Space space;
    Sector end;

    auto operator<=>(const Key&) const = default;
  };

  struct Slot {
    Key last;
    std::shared_ptr<Leaf> leaf;  // It is never empty.
  };

  static Key key_of(const Entry& entry) { return {entry.space, entry.range.end}; }

  template <class Visit>
  static bool goes_on(Visit& visit, const Entry& entry) {
    if constexpr (std::is_void_v<decltype(visit(entry))>) {
      visit(entry);
      return true;
    } else {
      return visit(entry);
    }
  }

  static bool continues(const Entry& left, const Entry& right) {
    return left.space == right.space && left.range.end == right.range.start &&
           left.value_at(left.range.end) == right.value;
  }

  void swap(RangeMap& other) noexcept {
    slots_.swap(other.slots_);
    std::swap(size_, other.size_);
    std::swap(sectors_, other.sectors_);
  }

  // Returns the slot and index of the first entry that ends after `sector`.
  std::pair<size_t, size_t> find(const Space& space, Sector sector) const {
    const Key key{space, sector};
    const auto slot = std::partition_point(slots_.begin(), slots_.end(), [&](const Slot& s) { return s.last <= key; });
    if (slot == slots_.end()) return {slots_.size(), 0};
    const std::vector<Entry>& entries = slot->leaf->entries;
    const auto entry =
        std::partition_point(entries.begin(), entries.end(), [&](const Entry& e) { return key_of(e) <= key; });
    return {slot - slots_.begin(), entry - entries.begin()};
  }

  std::vector<Entry>& writable(size_t slot) {
    std::shared_ptr<Leaf>& leaf = slots_[slot].leaf;
    const size_t wanted = leaf->entries.size() + kLeafGrowth;
    if (leaf->shared.load(std::memory_order_relaxed)) {
      std::vector<Entry> copy;
      copy.reserve(wanted);
      copy.assign(leaf->entries.begin(), leaf->entries.end());
      leaf = std::make_shared<Leaf>(std::move(copy));
    } else if (leaf->entries.size() == leaf->entries.capacity()) {
      leaf->entries.reserve(wanted);
    }
    return leaf->entries;
  }

  template <class Vector>
  static auto at(Vector& vector, size_t index) {
    return vector.begin() + static_cast<ptrdiff_t>(index);
  }

  // Returns true if nothing of `range` can lie in later leaves.
  bool erase_in_leaf(size_t slot, size_t index, SectorRange range, const Space& space) {
    std::vector<Entry>& entries = writable(slot);
    size_t stop = index;
    for (; stop < entries.size() && entries[stop].space == space && entries[stop].range.start < range.end; ++stop) {
      sectors_ -= entries[stop].range.clipped_to(range).sectors();
    }
    const Entry head = entries[index].clipped_to({0, range.start});
    const Entry tail = entries[stop - 1].clipped_to({range.end, ~Sector{0}});
    const bool finished = stop < entries.size() || entries[stop - 1].range.end >= range.end;

    size_ -= entries.size();
    if (!head.range.empty()) entries[index++] = head;
    if (!tail.range.empty() && index == stop) {
      entries.insert(at(entries, index), tail);
    } else {
      if (!tail.range.empty()) entries[--stop] = tail;
      entries.erase(at(entries, index), at(entries, stop));
    }
    size_ += entries.size();
    rebalance(slot, false);
    return finished;
  }

  void insert(const Entry& entry) {
    sectors_ += entry.range.sectors();
    if (slots_.empty()) {
      slots_.push_back({key_of(entry), std::make_shared<Leaf>(std::vector<Entry>{entry})});
      ++size_;
      return;
    }
    auto [slot, index] = find(entry.space, entry.range.start);
    if (index == 0 && slot > 0) index = slots_[--slot].leaf->entries.size();

    std::vector<Entry>& entries = writable(slot);
    const bool appending = index == entries.size();
    const bool joins_left = index > 0 && continues(entries[index - 1], entry);
    const bool joins_right = !appending && continues(entry, entries[index]);
    if (joins_left && joins_right) {
      entries[index - 1].range.end = entries[index].range.end;
      entries.erase(at(entries, index));
      --size_;
    } else if (joins_left) {
      entries[index - 1].range.end = entry.range.end;
    } else if (joins_right) {
      entries[index] = {entry.space, {entry.range.start, entries[index].range.end}, entry.value};
    } else {
      entries.insert(at(entries, index), entry);
      ++size_;
    }
    rebalance(slot, appending);
  }

  void rebalance(size_t slot, bool appending) {
    std::vector<Entry>& entries = slots_[slot].leaf->entries;
    if (entries.empty()) {
      slots_.erase(at(slots_, slot));
      return;
    }
    if (entries.size() > kMaxLeafEntries) {
      // Sequential writes would leave every leaf half empty if they split it in the middle.
      const size_t kept = appending ? kMaxLeafEntries * 7 / 8 : kMaxLeafEntries / 2;
      auto upper = std::make_shared<Leaf>(std::vector<Entry>(at(entries, kept), entries.end()));
      entries.erase(at(entries, kept), entries.end());
      entries.shrink_to_fit();
      const Key last = key_of(upper->entries.back());
      slots_.insert(at(slots_, slot + 1), {last, std::move(upper)});
    } else if (slot + 1 < slots_.size() &&
               entries.size() + slots_[slot + 1].leaf->entries.size() < kMaxLeafEntries / 2) {
      const std::vector<Entry>& next = slots_[slot + 1].leaf->entries;
      entries.insert(entries.end(), next.begin(), next.end());
      slots_.erase(at(slots_, slot + 1));
    }
    slots_[slot].last = key_of(entries.back());
  }

  static inline std::atomic<uint64_t> next_serial_ = 1;

  std::vector<Slot> slots_;
  size_t size_ = 0;
  Sector sectors_ = 0;
};

using RangeSet = RangeMap<Nothing>;

}  // namespace vmroam
