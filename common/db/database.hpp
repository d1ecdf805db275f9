// A thin wrapper of SQLite. A database belongs to one process and is used by one thread at a time. Failures throw
// Error.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <string>
#include <string_view>

#include "common/os/file_system.hpp"

struct sqlite3;
struct sqlite3_stmt;

namespace vmroam {

// One run of a prepared statement.
class Query {
 public:
  Query(sqlite3_stmt* statement, const std::string& path) : statement_(statement), path_(path) {}
  Query(Query&& other) noexcept : statement_(std::exchange(other.statement_, nullptr)), path_(other.path_) {}
  ~Query();

  // These set the parameter `index`, which counts from 1. Bytes are copied, and bound as a blob.
  void bind(int index, int64_t value);
  void bind(int index, uint64_t value) { bind(index, static_cast<int64_t>(value)); }
  void bind(int index, uint32_t value) { bind(index, int64_t{value}); }
  void bind(int index, std::string_view bytes);

  // Moves to the next row, and returns false if there is none. The first call runs the statement.
  bool next();
  // These return a column of the current row, counting from 0. The bytes are valid until next().
  uint64_t number(int column) const;
  std::string_view bytes(int column) const;
  // Runs `other`, which has a parameter for each column, on this row.
  void feed(Query other) const;

 private:
  sqlite3_stmt* statement_;
  const std::string& path_;
};

// What a version of a database holds.
struct Schema {
  unsigned version = 1;
  std::string tables;     // This SQL makes the tables in a new database.
  std::string upgrade{};  // This SQL makes them from an older version's.
};

// Whether to go on with what is left of damaged files, where that may lose something. Only `vmctl repair` does.
enum class Salvage { no, yes };

// One open SQLite file. In its SQL, row_checksum() gives the XXH3 of its arguments.
class Database {
 public:
  // A lazy transaction is atomic too, and becomes durable with the next one that is.
  enum class Commit { durable, lazy };

  // Opens, creates or upgrades the database. A newer one is refused. With `salvage`, one that only claims to be newer
  // counts as damaged.
  Database(FileSystem& files, std::string path, const Schema& schema, Salvage salvage = Salvage::no);
  ~Database();

  // Binds `values` to a statement, and returns it ready to run. Statements are cached, so only one Query of the same
  // SQL may exist at a time.
  template <class... Values>
  Query query(const char* sql, const Values&... values) {
    Query result(prepared(sql), path_);
    [[maybe_unused]] int index = 0;
    (result.bind(++index, values), ...);
    return result;
  }

  // Runs one statement whose rows are not needed.
  template <class... Values>
  void execute(const char* sql, const Values&... values) {
    query(sql, values...).next();
  }

  // Runs any number of statements that have no parameters.
  void script(const std::string& sql);
  // Runs `body` in a transaction, which is rolled back if anything throws. Transactions do not nest.
  void transaction(Commit commit, const std::function<void()>& body);
  // Throws once a sync has failed, as every transaction then does: that commit may yet turn up, and a later one could
  // lie behind a hole in the journal.
  void check_health() const;
  // Reads the file again, and throws unless SQLite's own structures are sound.
  void check_structure();
  const std::string& path() const { return path_; }

  // These rename a database's files to PATH.damaged, or remove them, durably. The database must be closed.
  static void put_aside(FileSystem& files, const std::string& path);
  static void remove(FileSystem& files, const std::string& path);

 private:
  struct Close {
    void operator()(sqlite3* handle) const;
    void operator()(sqlite3_stmt* statement) const;
  };

  sqlite3_stmt* prepared(const char* sql);
  uint64_t number_from(const char* sql);
  unsigned read_version(unsigned newest_known, Salvage salvage);
  void note_failure();

  std::string path_;
  const unsigned version_;
  bool sync_failed_ = false;
  std::unique_ptr<sqlite3, Close> handle_;
  std::map<std::string, std::unique_ptr<sqlite3_stmt, Close>, std::less<>> statements_;
};

}  // namespace vmroam
