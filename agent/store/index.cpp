#include "agent/store/index.hpp"

#include "agent/store/stored.pb.h"
#include "common/wire/codec.hpp"

namespace vmroam {
namespace {

constexpr unsigned kIndexVersion = 2;
constexpr const char* kSchema =
    "CREATE TABLE root (id INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, record BLOB NOT NULL);"
    "CREATE TABLE content_pages (id INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, entries BLOB NOT NULL);"
    "CREATE TABLE map_pages (id INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, entries BLOB NOT NULL)";

}  // namespace

Index::Tables::Tables(FileSystem& files, const std::string& path, Salvage salvage)
    : database(files, path, {kIndexVersion, kSchema}, salvage) {}

bool Index::read_root(stored::Root& root) {
  // If damage has taken the table's key, each save adds a row.
  Query row = tables_->database.query("SELECT checksum, record FROM root ORDER BY rowid DESC");
  if (!row.next()) return false;
  if (checksum(bytes_of(row.bytes(1))) != row.number(0)) fail_damaged("{} is damaged", path_);
  root = parse<stored::Root>(row.bytes(1), path_);
  return true;
}

std::optional<StoreImage> Index::load(Salvage salvage) {
  Tables& tables = tables_.emplace(files_, path_, salvage);
  stored::Root root;
  if (!read_root(root)) return std::nullopt;
  return decode_root(
      root, [&](const PageIds& ids) { return tables.content_pages.load(ids); },
      [&](const PageIds& ids) { return tables.map_pages.load(ids); });
}

void Index::save(const StoreImage& image) {
  Tables& tables = tables_ ? *tables_ : tables_.emplace(files_, path_, Salvage::no);
  tables.database.transaction(Database::Commit::durable, [&] {
    tables.content_pages.begin();
    tables.map_pages.begin();
    stored::Root root;
    encode_root(
        image, [&](const ContentMap& map) { return tables.content_pages.add(map); },
        [&](const ExtentMap& map) { return tables.map_pages.add(map); }, root);
    tables.content_pages.sweep();
    tables.map_pages.sweep();
    const std::string record = root.SerializeAsString();
    tables.database.execute("INSERT OR REPLACE INTO root VALUES (1, ?, ?)", checksum(bytes_of(record)), record);
  });
  tables.content_pages.committed();
  tables.map_pages.committed();
}

void Index::check() {
  if (!tables_) return;
  // Damage in the journal shows only after a crash, when it takes the later saves along.
  tables_->database.script("PRAGMA wal_checkpoint(TRUNCATE)");
  tables_->database.check_structure();
  // Damage can leave valid SQL there that means something else.
  if (Query row = tables_->database.query("SELECT group_concat(sql, ';') FROM sqlite_master");
      !row.next() || row.bytes(0) != kSchema)
    fail_damaged("{} is damaged", path_);
  if (stored::Root root; !read_root(root)) fail_damaged("{} is damaged", path_);
  tables_->content_pages.check();
  tables_->map_pages.check();
}

void Index::put_aside() {
  tables_.reset();
  Database::put_aside(files_, path_);
}

}  // namespace vmroam
