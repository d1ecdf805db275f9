// A checksum for each row of each table of a database. They lie in a table of their own, so that a row that has gone
// is missed too.
#pragma once

#include "common/db/database.hpp"

namespace vmroam {

constexpr const char* kChecksumTable =
    "CREATE TABLE checksums (name TEXT, id INTEGER, checksum INTEGER NOT NULL, PRIMARY KEY (name, id)) WITHOUT ROWID;";

// From now on, each change that this connection makes brings them up to date. A database that has none yet gets them.
void keep_checksums(Database& database);
// Throws unless the schema and each row is as it was written.
void check_rows(Database& database);

// Each of these is one durable transaction of `to`, which must keep checksums.
void replace_rows(Database& to, Database& from);
// Adds those that can be read, and that fail no checksum and replace no row.
void add_sound_rows(Database& to, Database& from);

}  // namespace vmroam
