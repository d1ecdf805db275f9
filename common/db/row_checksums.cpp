#include "common/db/row_checksums.hpp"

#include "common/os/loop.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

constexpr const char* kSchemaChecksum =
    "(SELECT row_checksum(group_concat(sql)) FROM (SELECT sql FROM sqlite_master ORDER BY name))";

struct CheckedTable {
  std::string name;
  std::vector<std::string> columns;  // its rowid too

  // In SQL, of the row that `row` names.
  std::string checksum_of(const std::string& row) const {
    return fmt::format("row_checksum({}.{})", row, joined(columns, fmt::format(", {}.", row)));
  }
  std::string select() const { return fmt::format("SELECT {} FROM {} AS it", joined(columns), name); }
  std::string insert() const {
    return fmt::format("INSERT OR IGNORE INTO {} ({}) VALUES ({})", name, joined(columns),
                       joined(std::vector<std::string>(columns.size(), "?")));
  }
  // In SQL, the checksum that was recorded for the row "it".
  std::string recorded() const {
    return fmt::format("(SELECT checksum FROM checksums WHERE name = '{}' AND id = it.rowid)", name);
  }
};

std::vector<CheckedTable> tables_of(Database& database) {
  std::vector<CheckedTable> tables;
  for (Query rows = database.query("SELECT t.name, c.name FROM sqlite_master AS t, pragma_table_info(t.name) AS c"
                                   " WHERE t.type = 'table' AND t.name != 'checksums' ORDER BY t.name, c.cid");
       rows.next();) {
    if (tables.empty() || tables.back().name != rows.bytes(0))
      tables.push_back({std::string(rows.bytes(0)), {"rowid"}});
    tables.back().columns.emplace_back(rows.bytes(1));
  }
  return tables;
}

bool finds_a_row(Database& database, const std::string& sql) { return database.query(sql.c_str()).next(); }

}  // namespace

void keep_checksums(Database& database) {
  std::string first = fmt::format("INSERT INTO checksums VALUES ('', 0, {});", kSchemaChecksum);
  std::string triggers = "PRAGMA recursive_triggers = ON;";  // so that a row that is replaced counts as deleted
  for (const CheckedTable& table : tables_of(database)) {
    first += fmt::format("INSERT INTO checksums SELECT '{0}', rowid, {1} FROM {0} AS it;", table.name,
                         table.checksum_of("it"));
    const std::string add =
        fmt::format("INSERT INTO checksums VALUES ('{}', NEW.rowid, {});", table.name, table.checksum_of("NEW"));
    const std::string erase = fmt::format("DELETE FROM checksums WHERE name = '{}' AND id = OLD.rowid;", table.name);
    for (const auto& [event, steps] : {std::pair("INSERT", add), {"UPDATE", erase + add}, {"DELETE", erase}})
      triggers += fmt::format("CREATE TEMP TRIGGER {0}_{1} AFTER {1} ON {0} BEGIN {2} END;", table.name, event, steps);
  }
  if (!finds_a_row(database, "SELECT 1 FROM checksums"))
    database.transaction(Database::Commit::durable, [&] { database.script(first); });
  database.script(triggers);
}

void check_rows(Database& database) {
  bool sound =
      finds_a_row(database, fmt::format("SELECT 1 FROM checksums WHERE name = '' AND checksum = {}", kSchemaChecksum));
  std::string rows = "1";
  for (const CheckedTable& table : tables_of(database)) {
    sound = sound && !finds_a_row(database, fmt::format("{} WHERE {} IS NOT {}", table.select(), table.recorded(),
                                                        table.checksum_of("it")));
    rows += fmt::format(" + (SELECT count(*) FROM {})", table.name);
  }
  if (!sound || !finds_a_row(database, fmt::format("SELECT 1 WHERE (SELECT count(*) FROM checksums) = {}", rows)))
    fail_damaged("{} is damaged", database.path());
}

void replace_rows(Database& to, Database& from) {
  to.transaction(Database::Commit::durable, [&] {
    for (const CheckedTable& table : tables_of(to)) {
      to.script("DELETE FROM " + table.name);
      for (Query rows = from.query(table.select().c_str()); rows.next();) rows.feed(to.query(table.insert().c_str()));
    }
  });
}

void add_sound_rows(Database& to, Database& from) {
  const bool has_checksums = finds_a_row(from, "SELECT 1 FROM checksums");
  to.transaction(Database::Commit::durable, [&] {
    for (const CheckedTable& table : tables_of(to)) {
      const std::string sound = has_checksums ? table.recorded() + " = " + table.checksum_of("it") : "1";
      find_damage_in([&] {
        for (Query rows = from.query((table.select() + " WHERE " + sound).c_str()); rows.next();)
          rows.feed(to.query(table.insert().c_str()));
      });
    }
  });
}

}  // namespace vmroam
