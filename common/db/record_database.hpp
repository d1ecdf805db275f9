// A small database that outlives damage to its file. Each row has a checksum, and a second file, PATH.copy, gets every
// transaction too. Opening it checks both, and makes the one that is damaged, missing or behind from the other.
//
// One thread at a time uses it.
#pragma once

#include <vector>

#include "common/db/database.hpp"
#include "common/error.hpp"

namespace vmroam {

class RecordDatabase {
 public:
  using Commit = Database::Commit;

  // Opens or creates both files. If both are damaged it throws, or with `salvage` keeps the rows that are sound.
  RecordDatabase(FileSystem& files, std::string path, Schema schema, Salvage salvage = Salvage::no);

  // Returns a query of the main file. It must only read, since the copy does not see it.
  template <class... Values>
  Query query(const char* sql, const Values&... values) {
    return opened().query(sql, values...);
  }

  // Runs a statement that changes rows. Call it only within a transaction, which `sql` must outlive.
  template <class... Values>
  void execute(const char* sql, const Values&... values) {
    opened().execute(sql, values...);
    pending_.push_back([sql, ... kept = owned(values)](Database& copy) { copy.execute(sql, kept...); });
  }

  // Runs `body` in a transaction, and repeats its changes on the copy. No query may be under way. `body` is run again
  // if the file turns out to be damaged.
  void transaction(Commit commit, const std::function<void()>& body);
  // Throws once a sync has failed; see Database::check_health().
  void check_health() { opened().check_health(); }
  // Reads both files again, and mends them.
  void check();
  const std::string& path() const { return path_; }

  // Returns what it has mended since the last call.
  Findings take_findings() { return std::exchange(findings_, {}); }
  // Returns whether it was salvaged, so that any row may be missing or old.
  bool was_salvaged();
  // Records that the caller has made up for a salvage. Until then the database opens only with `salvage`.
  void finish_salvage();

 private:
  template <class Value>
  static auto owned(const Value& value) {
    return std::conditional_t<std::is_integral_v<Value>, Value, std::string>(value);
  }

  Database& opened();
  void open(Salvage salvage);
  void note(const std::string& finding);
  void salvage_rows();
  std::unique_ptr<Database> open_file(const std::string& path, Salvage salvage);
  void renew_copy();

  FileSystem& files_;
  const std::string path_, copy_path_;
  Schema schema_;
  std::unique_ptr<Database> main_;
  std::unique_ptr<Database> copy_;  // It is null while there is no room for it.
  std::vector<std::function<void(Database&)>> pending_;
  Findings findings_;
};

}  // namespace vmroam
