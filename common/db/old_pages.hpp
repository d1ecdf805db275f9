// Reads maps as releases up to 0.2.0 stored them: each as a list of pages, which are rows of a table that hold entries
// as they lie in memory.
#pragma once

#include <cstring>
#include <unordered_set>

#include "common/db/database.hpp"
#include "common/error.hpp"
#include "common/hash.hpp"

namespace vmroam {

template <class Map>
class OldPages {
 public:
  // `table` has the columns (id INTEGER PRIMARY KEY, checksum INTEGER, entries BLOB).
  OldPages(Database& database, const std::string& table)
      : database_(database), select_(fmt::format("SELECT checksum, entries FROM {} WHERE id = ?", table)) {}

  // Returns the map that has these pages, and throws if one is damaged. It shares with the last one what it can.
  template <class Ids>
  Map load(const Ids& ids) {
    std::unordered_set<uint64_t> pages(ids.begin(), ids.end());
    for (const uint64_t id : pages_) {
      if (pages.contains(id)) continue;
      for (const Entry& entry : read(id)) map_.erase(entry.range, entry.space);
    }
    for (const uint64_t id : ids) {
      if (pages_.contains(id)) continue;
      for (const Entry& entry : read(id)) map_.assign(entry.range, entry.value, entry.space);
    }
    pages_ = std::move(pages);
    return map_;
  }

 private:
  using Entry = typename Map::Entry;

  std::vector<Entry> read(uint64_t id) {
    Query row = database_.query(select_.c_str(), id);
    const std::string_view page = row.next() ? row.bytes(1) : "";
    if (page.empty() || page.size() % sizeof(Entry) != 0 || checksum(bytes_of(page)) != row.number(0))
      fail_damaged("page {} of {} is damaged", id, database_.path());
    std::vector<Entry> entries(page.size() / sizeof(Entry));
    std::memcpy(entries.data(), page.data(), page.size());
    return entries;
  }

  Database& database_;
  const std::string select_;
  Map map_;
  std::unordered_set<uint64_t> pages_;  // They are those of `map_`.
};

}  // namespace vmroam
