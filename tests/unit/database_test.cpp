// Databases whose files are damaged.
#include <doctest/doctest.h>

#include "agent/store/index.hpp"
#include "common/db/record_database.hpp"
#include "common/os/loop.hpp"
#include "tests/support/memory_file_system.hpp"

namespace vmroam::testing {
namespace {

struct Notes {
  void open(Salvage salvage = Salvage::no) {
    database.emplace(disk, "/notes.db", Schema{2, "CREATE TABLE notes (id INTEGER PRIMARY KEY, text BLOB NOT NULL);"},
                     salvage);
  }

  void put(uint64_t id, const std::string& text) {
    database->transaction(Database::Commit::durable,
                          [&] { database->execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", id, text); });
  }

  std::string all() {
    std::string texts;
    for (Query rows = database->query("SELECT id, text FROM notes"); rows.next();)
      texts += fmt::format("{}={} ", rows.number(0), rows.bytes(1));
    return texts;
  }

  void kill() {
    disk.die_after(0);
    database.reset();
    disk.restart();
  }

  void flip_in(const std::string& path, std::string_view text) {
    disk.flip_bit(path, text_of(disk.back_up().at(path)).find(text));
  }

  MemoryFileSystem disk{1};
  std::optional<RecordDatabase> database;
};

TEST_CASE_FIXTURE(Notes, "no flipped bit in a database's files changes a row, or takes one away") {
  open();
  put(1, "draft");
  put(2, "second");
  put(1, "first");
  SUBCASE("closed") { database.reset(); }
  SUBCASE("killed") { kill(); }
  Random random(1);
  const MemoryFileSystem::Backup files = disk.back_up();
  for (const auto& [path, bytes] : files) {
    for (size_t offset = 0; offset < bytes.size(); offset += offset < 120 ? 1 : random.between(1, bytes.size() / 200)) {
      if (bytes[offset] == 0 && offset >= 120) continue;
      disk.restore(files);
      disk.flip_bit(path, offset, static_cast<unsigned>(random.below(8)));
      if (attempt([&] { open(); })) {
        REQUIRE_MESSAGE(offset / 4 == 15, "only a version that seems newer needs the user");
        open(Salvage::yes);
      }
      put(3, "third");
      REQUIRE_MESSAGE(all() == "1=first 2=second 3=third ", fmt::format("byte {}", offset));
      database.reset();
    }
  }
}

TEST_CASE("a flipped bit in an index's list of tables is found by its check, and never brings back an older save") {
  Random random(1);
  // SQLite keeps that list at the end of the first page.
  for (uint64_t offset = 3500; offset < 4096; ++offset) {
    CAPTURE(offset);
    MemoryFileSystem disk(1);
    disk.make_directory("/store");
    std::optional<Index> index(std::in_place, disk, "/store", kMiB);
    StoreImage image;
    index->save(image);
    index->check();
    disk.flip_bit(index->path(), offset, static_cast<unsigned>(random.below(8)));
    const bool is_found = find_damage_in([&] { index->check(); }).has_value();
    const auto restart = [&] { return index.emplace(disk, "/store", kMiB).load(Salvage::no); };
    std::optional<StoreImage> loaded;
    const Outcome error = attempt([&] {
      restart();
      image.state.last_epoch = 7;
      index->save(image);
      loaded = restart();
    });
    REQUIRE((is_found || !error));
    REQUIRE((error || loaded.value().state.last_epoch == 7));
  }
}

TEST_CASE("the check of an index finds a flipped bit that leaves its list of tables valid SQL") {
  MemoryFileSystem disk(1);
  disk.make_directory("/store");
  Index index(disk, "/store", kMiB);
  index.save({});
  index.check();
  Bytes page(4096);
  disk.open(index.path(), FileSystem::IfMissing::fail)->read(0, page);
  disk.flip_bit(index.path(), text_of(page).rfind("Y KEY"), 0);
  CHECK(find_damage_in([&] { index.check(); }).has_value());
}

TEST_CASE_FIXTURE(Notes,
                  "with both files damaged it opens only to be salvaged, and keeps each row that is sound in either") {
  open();
  put(1, "first");
  put(2, "second");
  put(3, "third");
  database.reset();
  for (const char* text : {"first", "third"}) flip_in("/notes.db", text);
  for (const char* text : {"second", "third"}) flip_in("/notes.db.copy", text);
  CHECK_THROWS_WITH_AS(open(), doctest::Contains("vmctl repair"), Error);
  open(Salvage::yes);
  CHECK(database->was_salvaged());
  CHECK(all() == "1=first 2=second ");
}

TEST_CASE_FIXTURE(Notes, "a copy that has missed a transaction is never used") {
  open();
  put(1, "old");
  for (uint64_t room = 0; all() != "1=new "; room += 1000) {
    disk.capacity_bytes = disk.used_bytes() + room;
    attempt([&] { put(1, "new"); });
  }
  kill();
  disk.capacity_bytes.reset();
  disk.open("/notes.db", FileSystem::IfMissing::fail)->write(0, Bytes(8, 0));
  disk.remove("/notes.db-wal");
  CHECK((attempt([&] { open(); }) || all() == "1=new "));
}

}  // namespace
}  // namespace vmroam::testing
