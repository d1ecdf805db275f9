#include "common/db/database.hpp"

#include <sqlite3.h>

#include "common/error.hpp"

namespace vmroam {
namespace {

constexpr int kCheckpointPages = 1000;

[[noreturn]] void fail_sqlite(sqlite3* handle, const std::string& path) {
  throw Error(Failure::failed, fmt::format("cannot use {}: {}", path, sqlite3_errmsg(handle)),
              sqlite3_errcode(handle) == SQLITE_FULL ? ENOSPC : EIO);
}

}  // namespace

Query::~Query() {
  if (statement_ != nullptr) sqlite3_reset(statement_);
}

void Query::bind(int index, int64_t value) { sqlite3_bind_int64(statement_, index, value); }

void Query::bind(int index, std::string_view bytes) {
  // NOLINTNEXTLINE(performance-no-int-to-ptr): SQLITE_TRANSIENT is -1 as a pointer
  if (sqlite3_bind_blob64(statement_, index, bytes.empty() ? "" : bytes.data(), bytes.size(), SQLITE_TRANSIENT) !=
      SQLITE_OK) {
    fail_sqlite(sqlite3_db_handle(statement_), path_);
  }
}

bool Query::next() {
  const int status = sqlite3_step(statement_);
  if (status != SQLITE_ROW && status != SQLITE_DONE) fail_sqlite(sqlite3_db_handle(statement_), path_);
  return status == SQLITE_ROW;
}

uint64_t Query::number(int column) const { return static_cast<uint64_t>(sqlite3_column_int64(statement_, column)); }

std::string_view Query::bytes(int column) const {
  const auto* data = static_cast<const char*>(sqlite3_column_blob(statement_, column));
  return data == nullptr ? "" : std::string_view(data, static_cast<size_t>(sqlite3_column_bytes(statement_, column)));
}

void Database::Close::operator()(sqlite3* handle) const { sqlite3_close(handle); }
void Database::Close::operator()(sqlite3_stmt* statement) const { sqlite3_finalize(statement); }

Database::Database(FileSystem& files, std::string path, unsigned version, const char* schema) : path_(std::move(path)) {
  sqlite3* handle = nullptr;
  const int status =
      sqlite3_open_v2(path_.c_str(), &handle, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE, files.sqlite_vfs());
  handle_.reset(handle);
  if (status != SQLITE_OK) fail_sqlite(handle, path_);
  script("PRAGMA locking_mode = EXCLUSIVE; PRAGMA temp_store = MEMORY");

  const uint64_t found = [&] {
    Query row = query("PRAGMA user_version");
    return row.next() ? row.number(0) : 0;
  }();
  require_known_version(path_, found, version);
  if (found == 0) script("PRAGMA auto_vacuum = FULL");
  script("PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 4194304");
  // A killed process may have left commits in the page cache alone, and we are about to act on them.
  script("PRAGMA synchronous = FULL; PRAGMA wal_checkpoint");
  // As SQLite's own hook, which says nothing when it fails.
  const auto checkpoint = [](void* self, sqlite3* connection, const char*, int pages) {
    if (pages >= kCheckpointPages && sqlite3_wal_checkpoint(connection, nullptr) != SQLITE_OK)
      static_cast<Database*>(self)->note_failure();
    return SQLITE_OK;
  };
  sqlite3_wal_hook(handle, checkpoint, this);
  if (found == 0) {
    transaction(Commit::durable, [&] { script(fmt::format("{}; PRAGMA user_version = {}", schema, version)); });
  }
  files.sync_directory(path_.substr(0, path_.rfind('/')));
}

Database::~Database() = default;

void Database::note_failure() {
  if (sqlite3_extended_errcode(handle_.get()) != SQLITE_IOERR_FSYNC) return;
  sync_failed_ = true;
  sqlite3_db_config(handle_.get(), SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, nullptr);
}

void Database::check_health() const {
  if (!sync_failed_) return;
  throw Error(Failure::failed,
              fmt::format("{} could not be synced, and takes no more changes. Check the disk, then run 'vmctl down "
                          "--force' and 'vmctl up'.",
                          path_),
              EIO);
}

void Database::transaction(Commit commit, const std::function<void()>& body) {
  check_health();
  script(commit == Commit::durable ? "PRAGMA synchronous = FULL; BEGIN" : "PRAGMA synchronous = NORMAL; BEGIN");
  try {
    body();
    script("COMMIT");
  } catch (...) {
    note_failure();
    sqlite3_exec(handle_.get(), "ROLLBACK", nullptr, nullptr, nullptr);
    throw;
  }
}

sqlite3_stmt* Database::prepared(const char* sql) {
  if (const auto found = statements_.find(std::string_view(sql)); found != statements_.end())
    return found->second.get();
  sqlite3_stmt* statement = nullptr;
  if (sqlite3_prepare_v2(handle_.get(), sql, -1, &statement, nullptr) != SQLITE_OK) fail_sqlite(handle_.get(), path_);
  statements_[sql].reset(statement);
  return statement;
}

void Database::script(const std::string& sql) {
  if (sqlite3_exec(handle_.get(), sql.c_str(), nullptr, nullptr, nullptr) != SQLITE_OK)
    fail_sqlite(handle_.get(), path_);
}

}  // namespace vmroam
