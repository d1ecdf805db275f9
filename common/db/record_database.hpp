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

  // If both files are damaged it throws, or with `salvage` keeps the rows that are sound.
  RecordDatabase(FileSystem& files, std::string path, Schema schema, Salvage salvage = Salvage::no);

  template <class... Values>
  Query query(const char* sql, const Values&... values) {
    return opened().query(sql, values...);
  }

  // Only within a transaction.
  template <class... Values>
  void execute(const char* sql, const Values&... values) {
    opened().execute(sql, values...);
    pending_.push_back([sql, ... kept = owned(values)](Database& copy) { copy.execute(sql, kept...); });
  }

  // No query may be under way. `body` is run again if the file turns out to be damaged.
  void transaction(Commit commit, const std::function<void()>& body);
  void check_health() { opened().check_health(); }
  // Reads both files again, and mends them.
  void check();
  const std::string& path() const { return path_; }

  // What it has mended since the last call.
  Findings take_findings() { return std::exchange(findings_, {}); }
  // True if it was salvaged, so that any row may be missing or old. Until the caller has made up for that and says so,
  // it opens only with `salvage`.
  bool was_salvaged();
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
  std::unique_ptr<Database> copy_;  // null while there is no room for it
  std::vector<std::function<void(Database&)>> pending_;
  Findings findings_;
};

}  // namespace vmroam
