#include "common/db/database.hpp"

#include <sqlite3.h>

#include "common/hash.hpp"
#include "common/os/loop.hpp"

namespace vmroam {
namespace {

constexpr int kCheckpointPages = 1000;
// A file's application_id is this plus its version. That tells a newer version from a flipped bit.
constexpr uint64_t kApplication = 0x564d'5200;  // "VMR"
constexpr std::array kSuffixes = {"-journal", "-wal", ""};

int errno_of(sqlite3* handle) {
  switch (sqlite3_errcode(handle)) {
    case SQLITE_FULL: return ENOSPC;
    case SQLITE_IOERR: return sqlite3_extended_errcode(handle) == SQLITE_IOERR_READ ? kDamaged : EIO;
    // Our own statements fail in these ways only on a file that is not as we left it.
    case SQLITE_CONSTRAINT:
    case SQLITE_CORRUPT:
    case SQLITE_ERROR:
    case SQLITE_NOTADB:
    case SQLITE_READONLY:
    case SQLITE_TOOBIG: return kDamaged;
    default: return EIO;
  }
}

[[noreturn]] void fail_sqlite(sqlite3* handle, const std::string& path) {
  throw Error(Failure::failed, fmt::format("cannot use {}: {}", path, sqlite3_errmsg(handle)), errno_of(handle));
}

void row_checksum(sqlite3_context* context, int count, sqlite3_value** values) {
  uint64_t sum = 0;
  for (sqlite3_value* value : std::span(values, static_cast<size_t>(count))) {
    const auto type = static_cast<uint64_t>(sqlite3_value_type(value));
    auto own = static_cast<uint64_t>(type == SQLITE_INTEGER ? sqlite3_value_int64(value) : 0);
    if (type != SQLITE_INTEGER) {
      const auto* bytes = static_cast<const uint8_t*>(sqlite3_value_blob(value));
      own = checksum({bytes, static_cast<size_t>(sqlite3_value_bytes(value))});
    }
    sum = checksum(memory_of(std::array{sum, type, own}));
  }
  sqlite3_result_int64(context, static_cast<int64_t>(sum));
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

void Query::feed(Query other) const {
  for (int column = 0; column < sqlite3_column_count(statement_); ++column)
    sqlite3_bind_value(other.statement_, column + 1, sqlite3_column_value(statement_, column));
  other.next();
}

void Database::Close::operator()(sqlite3* handle) const { sqlite3_close(handle); }
void Database::Close::operator()(sqlite3_stmt* statement) const { sqlite3_finalize(statement); }

Database::Database(FileSystem& files, std::string path, const Schema& schema, Salvage salvage)
    : path_(std::move(path)), version_(schema.version) {
  sqlite3* handle = nullptr;
  const int status =
      sqlite3_open_v2(path_.c_str(), &handle, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE, files.sqlite_vfs());
  handle_.reset(handle);
  if (status != SQLITE_OK) fail_sqlite(handle, path_);
  sqlite3_create_function(handle, "row_checksum", -1, SQLITE_UTF8 | SQLITE_DETERMINISTIC, nullptr, row_checksum,
                          nullptr, nullptr);
  script("PRAGMA locking_mode = EXCLUSIVE; PRAGMA temp_store = MEMORY; PRAGMA cell_size_check = ON");

  const unsigned found = read_version(schema.version, salvage);
  if (sqlite3_db_readonly(handle, "main") != 0) fail_damaged("{} is read-only, or its header is damaged", path_);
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
  if (found != schema.version) {
    transaction(Commit::durable, [&] {
      script(fmt::format("{}; PRAGMA user_version = {}; PRAGMA application_id = {}",
                         found == 0 ? schema.tables : schema.upgrade, schema.version, kApplication + schema.version));
    });
  }
  files.sync_directory(path_.substr(0, path_.rfind('/')));
}

Database::~Database() = default;

uint64_t Database::number_from(const char* sql) {
  Query row = query(sql);
  return row.next() ? row.number(0) : 0;
}

unsigned Database::read_version(unsigned newest_known, Salvage salvage) {
  const auto found = static_cast<uint32_t>(number_from("PRAGMA user_version"));
  const uint64_t application = number_from("PRAGMA application_id");
  // Version 1 was released with no application_id.
  const bool is_confirmed = application == kApplication + found ||
                            (found == 1 && application >> 8 != kApplication >> 8) ||
                            number_from("SELECT count(*) FROM sqlite_master") + found == 0;
  if (!is_confirmed && (found <= newest_known || salvage == Salvage::yes))
    fail_damaged("the header of {} is damaged", path_);
  if (const Outcome error = attempt([&] { require_known_version(path_, found, newest_known); }))
    fail("{}{}", error->what(), is_confirmed ? "" : " If no newer one has ever run here, run 'vmctl repair'.");
  return found;
}

void Database::check_structure() {
  // It forgets the pages that it has read, and the list of tables too.
  script("PRAGMA writable_schema = RESET; PRAGMA shrink_memory");
  if (read_version(version_, Salvage::yes) != version_) fail_damaged("the header of {} is damaged", path_);
  Query row = query("PRAGMA integrity_check(1)");
  if (!row.next() || row.bytes(0) != "ok") fail_damaged("{} is damaged", path_);
}

void Database::put_aside(FileSystem& files, const std::string& path) {
  remove(files, path + ".damaged");
  for (const char* suffix : kSuffixes) {
    const Outcome error = attempt([&] { files.rename(path + suffix, path + ".damaged" + suffix); });
    if (error && error->system_error() != ENOENT) throw Error(*error);
  }
  files.sync_directory(path.substr(0, path.rfind('/')));
}

void Database::remove(FileSystem& files, const std::string& path) {
  for (const char* suffix : kSuffixes) files.remove(path + suffix);
  files.sync_directory(path.substr(0, path.rfind('/')));
}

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
