// A checksum for each row of each table of a database. They lie in a table of their own, so that a row that has gone
// is missed too.
#pragma once

#include "common/db/database.hpp"

namespace vmroam {

constexpr const char* kChecksumTable =
    "CREATE TABLE checksums (name TEXT, id INTEGER, checksum INTEGER NOT NULL, PRIMARY KEY (name, id)) WITHOUT ROWID;";

// Makes each later change on this connection update the checksums. A database that has none yet gets them.
void keep_checksums(Database& database);
// Throws unless the schema and each row is as it was written.
void check_rows(Database& database);

// Replaces all rows of `to` with those of `from`, in one durable transaction. `to` must keep checksums.
void replace_rows(Database& to, Database& from);
// Adds to `to` the rows of `from` that can be read, fail no checksum and replace no row. It too is one durable
// transaction, and `to` must keep checksums.
void add_sound_rows(Database& to, Database& from);

}  // namespace vmroam
