#include "agent/store/index_file.hpp"

#include <thread>

#include "agent/store/stored.pb.h"
#include "common/db/old_pages.hpp"
#include "common/wire/codec.hpp"

namespace vmroam {
namespace {

constexpr unsigned kIndexVersion = 3;
// The second and third hold the maps of earlier versions, until the first root is written.
const std::string kOldTables =
    "CREATE TABLE root (id INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, record BLOB NOT NULL);"
    "CREATE TABLE content_pages (id INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, entries BLOB NOT NULL);"
    "CREATE TABLE map_pages (id INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, entries BLOB NOT NULL);";
const std::string kPagesTable =
    "CREATE TABLE pages (id INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, rows BLOB NOT NULL)";
constexpr uint64_t kPagesPerTurn = 1024;

static_assert(sizeof(ContentMap::Entry) == 48 && sizeof(Extent) == 32,
              "the sizes are those of earlier versions' pages");

// A page that turns up under another's id fails it too.
uint64_t page_checksum(uint64_t id, ByteView page) { return checksum(page) ^ checksum(memory_of(id)); }

}  // namespace

IndexFile::IndexFile(FileSystem& files, const std::string& path, Salvage salvage,
                     std::function<void(const Error&)> on_unreadable)
    : path_(path),
      database_(std::in_place, files, path, Schema{kIndexVersion, kOldTables + kPagesTable, kPagesTable}, salvage),
      on_unreadable_(std::move(on_unreadable)) {}

void IndexFile::close() {
  const Lock lock(mutex_);
  database_.reset();
  on_unreadable_ = nullptr;
}

Database& IndexFile::database() {
  if (!database_) throw Error(Failure::failed, fmt::format("{} has been closed", path_), ESHUTDOWN);
  return *database_;
}

Bytes IndexFile::read_page(uint64_t id) {
  Query row = database().query("SELECT checksum, rows FROM pages WHERE id = ?", id);
  const ByteView page = bytes_of(row.next() ? row.bytes(1) : "");
  if (page.empty() || page_checksum(id, page) != row.number(0)) fail_damaged("page {} of {} is damaged", id, path_);
  return {page.begin(), page.end()};
}

Bytes IndexFile::read(uint64_t id) {
  const Lock lock(mutex_);
  try {
    return read_page(id);
  } catch (const Error& error) {
    if (on_unreadable_) on_unreadable_(error);
    throw;
  }
}

void IndexFile::write(const std::vector<TreePages::Page>& pages) {
  const Lock lock(mutex_);
  Database& tables = database();
  tables.transaction(Database::Commit::lazy, [&] {
    for (const TreePages::Page& page : pages)
      tables.execute("INSERT INTO pages VALUES (?, ?, ?)", page.id, page_checksum(page.id, page.bytes),
                     text_of(page.bytes));
  });
}

uint64_t IndexFile::last_page() {
  const Lock lock(mutex_);
  Query row = database().query("SELECT max(id) FROM pages");
  return row.next() ? row.number(0) : 0;
}

void IndexFile::visit_pages(const std::function<void(const std::vector<uint64_t>&)>& visit) {
  for (std::vector<uint64_t> ids{0}; !ids.empty(); std::this_thread::yield()) {
    const uint64_t after = std::exchange(ids, {}).back();
    const Lock lock(mutex_);
    for (Query rows = database().query("SELECT id FROM pages WHERE id > ? ORDER BY id LIMIT ?", after, kPagesPerTurn);
         rows.next();)
      ids.push_back(rows.number(0));
    if (!ids.empty() && ids.back() <= after) fail_damaged("{} is damaged", path_);
    visit(ids);
  }
}

void IndexFile::keep_only(const PageSet& used) {
  visit_pages([&](std::vector<uint64_t> ids) {
    mutex_.assert_held();
    Database& tables = database();
    std::erase_if(ids, [&](uint64_t id) { return used.contains(id); });
    if (ids.empty()) return;
    tables.transaction(Database::Commit::lazy, [&] {
      for (const uint64_t id : ids) tables.execute("DELETE FROM pages WHERE id = ?", id);
    });
  });
}

bool IndexFile::read_root(stored::Root& root) {
  const Lock lock(mutex_);
  // If damage has taken the table's key, each save adds a row.
  Query row = database().query("SELECT checksum, record FROM root ORDER BY rowid DESC");
  if (!row.next()) return false;
  if (checksum(bytes_of(row.bytes(1))) != row.number(0)) fail_damaged("{} is damaged", path_);
  root = parse<stored::Root>(row.bytes(1), path_);
  return true;
}

void IndexFile::write_root(const stored::Root& root) {
  const std::string record = root.SerializeAsString();
  const Lock lock(mutex_);
  Database& tables = database();
  tables.transaction(Database::Commit::durable, [&] {
    tables.execute("INSERT OR REPLACE INTO root VALUES (1, ?, ?)", checksum(bytes_of(record)), record);
    tables.script("DELETE FROM content_pages WHERE true; DELETE FROM map_pages WHERE true");
  });
}

NumberedMaps IndexFile::read_old_maps(stored::Root& root) {
  const Lock lock(mutex_);
  NumberedMaps numbered;
  numbered.contents = {OldPages<ContentMap>(database(), "content_pages").load(root.content_pages()),
                       OldPages<ContentMap>(database(), "content_pages").load(root.damaged_pages())};
  root.mutable_damaged()->set_page(1);
  std::vector<stored::Root::Map*> maps;
  for (stored::Root::Map& map : *root.mutable_checkpoints()) maps.push_back(&map);
  for (stored::Root::Vm& vm : *root.mutable_vms()) {
    if (vm.has_head()) maps.push_back(vm.mutable_head());
  }
  std::ranges::stable_sort(maps, {}, [](const stored::Root::Map* map) { return map->head().id().sequence(); });
  OldPages<ExtentMap> pages(database(), "map_pages");
  for (stored::Root::Map* map : maps) {
    map->mutable_tree()->set_page(numbered.maps.size());
    numbered.maps.push_back(pages.load(map->pages()));
  }
  root.clear_log_image();
  return numbered;
}

void IndexFile::check_structure() {
  const Lock lock(mutex_);
  database().check_structure();
  // Damage can leave valid SQL there that means something else.
  if (Query row = database().query("SELECT group_concat(sql, ';') FROM sqlite_master");
      !row.next() || row.bytes(0) != kOldTables + kPagesTable)
    fail_damaged("{} is damaged", path_);
}

void IndexFile::check_pages(const PageSet& used) {
  {
    const Lock lock(mutex_);
    // Damage in the journal shows only after a crash, when it takes the later saves along.
    database().script("PRAGMA wal_checkpoint(TRUNCATE); PRAGMA shrink_memory");
  }
  if (stored::Root root; !read_root(root)) fail_damaged("{} is damaged", path_);
  uint64_t found = 0;
  visit_pages([&](const std::vector<uint64_t>& ids) {
    mutex_.assert_held();
    for (const uint64_t id : ids) found += used.contains(id) && !read_page(id).empty() ? 1 : 0;
  });
  if (found != used.size()) fail_damaged("{} has lost pages", path_);
}

}  // namespace vmroam
