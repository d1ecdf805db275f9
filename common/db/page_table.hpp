// Keeps range maps in SQLite, one row to a leaf. A save writes only the leaves that the last one did not, and leaves
// that maps share are stored and loaded once.
#pragma once

#include <bit>
#include <cstring>
#include <unordered_map>

#include "common/db/database.hpp"
#include "common/error.hpp"
#include "common/hash.hpp"
#include "common/model/range_map.hpp"

namespace vmroam {

// Returns a leaf as a page, which is its entries as they lie in memory.
template <class Leaf>
ByteView page_of(const Leaf& leaf) {
  static_assert(std::endian::native == std::endian::little);
  return {reinterpret_cast<const uint8_t*>(leaf.entries.data()), leaf.entries.size() * sizeof leaf.entries.front()};
}

// Makes a leaf from a page. Throws if the page's size is impossible.
template <class Map>
std::shared_ptr<typename Map::Leaf> leaf_of_page(std::string_view page) {
  using Entry = typename Map::Entry;
  static_assert(std::is_trivially_copyable_v<Entry>);
  if (page.empty() || page.size() % sizeof(Entry) != 0) fail_damaged("a page of a map is damaged");
  std::vector<Entry> entries(page.size() / sizeof(Entry));
  std::memcpy(entries.data(), page.data(), page.size());
  return std::make_shared<typename Map::Leaf>(std::move(entries));
}

// One table of pages, for maps of one type. It is used on its database's thread.
template <class Map>
class PageTable {
  using Leaf = typename Map::Leaf;

 public:
  // `table` has the columns (id INTEGER PRIMARY KEY, checksum INTEGER, entries BLOB).
  PageTable(Database& database, const std::string& table)
      : database_(database),
        select_(fmt::format("SELECT checksum, entries FROM {} WHERE id = ?", table)),
        insert_(fmt::format("INSERT OR REPLACE INTO {} VALUES (?, ?, ?)", table)),
        delete_(fmt::format("DELETE FROM {} WHERE id = ?", table)) {}

  // Loads the map that has these pages, and throws if one is damaged. Load every map that the last save wrote before
  // the next save.
  template <class Ids>
  Map load(const Ids& page_ids) {
    Map map;
    for (const uint64_t id : page_ids) {
      std::shared_ptr<Leaf> leaf = loaded_[id].lock();
      if (!leaf) loaded_[id] = leaf = read_page(id);
      map.append_leaf(std::move(leaf));
    }
    return map;
  }

  // Begins a save. A save is begin(), add() for every map and sweep() inside one transaction, and then committed() if
  // that succeeded.
  void begin() {
    loaded_.clear();
    saving_.clear();
  }

  // Writes the leaves of `map` that are not stored yet, and returns the ids of all its pages.
  std::vector<uint64_t> add(const Map& map) {
    std::vector<uint64_t> page_ids;
    map.visit_leaves([&](const Leaf& leaf) {
      const auto [row, first_time] = saving_.try_emplace(leaf.serial);
      if (first_time) {
        const auto known = saved_.find(leaf.serial);
        row->second = known != saved_.end() ? known->second : write_page(leaf);
      }
      page_ids.push_back(row->second);
    });
    return page_ids;
  }

  // Deletes the pages that no map of this save uses.
  void sweep() {
    std::vector<uint64_t> unused;
    for (const auto& [serial, id] : saved_) {
      if (!saving_.contains(serial)) unused.push_back(id);
    }
    std::ranges::sort(unused);
    for (const uint64_t id : unused) database_.execute(delete_.c_str(), id);
  }

  // Notes that the save's transaction has been committed.
  void committed() { saved_ = std::exchange(saving_, {}); }

  // Reads each page that the last save wrote, and throws if one is damaged.
  void check() {
    for (const auto& [serial, id] : saved_) read_leaf(id);
  }

 private:
  uint64_t write_page(const Leaf& leaf) {
    const ByteView bytes = page_of(leaf);
    database_.execute(insert_.c_str(), ++last_id_, checksum(bytes), text_of(bytes));
    return last_id_;
  }

  std::shared_ptr<Leaf> read_leaf(uint64_t id) {
    Query row = database_.query(select_.c_str(), id);
    const std::string_view bytes = row.next() ? row.bytes(1) : "";
    if (bytes.empty() || checksum(bytes_of(bytes)) != row.number(0))
      fail_damaged("page {} of {} is damaged", id, database_.path());
    return leaf_of_page<Map>(bytes);
  }

  std::shared_ptr<Leaf> read_page(uint64_t id) {
    std::shared_ptr<Leaf> leaf = read_leaf(id);
    saved_[leaf->serial] = id;
    last_id_ = std::max(last_id_, id);
    return leaf;
  }

  Database& database_;
  const std::string select_, insert_, delete_;
  uint64_t last_id_ = 0;
  std::unordered_map<uint64_t, uint64_t> saved_, saving_;  // They give page ids by the leaves' serials.
  std::unordered_map<uint64_t, std::weak_ptr<Leaf>> loaded_;
};

}  // namespace vmroam
