#include "common/db/record_database.hpp"

#include "common/db/row_checksums.hpp"
#include "common/log.hpp"

namespace vmroam {
namespace {

// Row 1 counts the transactions, and so says which file is ahead. Row 2 is there until a salvage is finished.
constexpr const char* kGenerationTable = "CREATE TABLE generation (id INTEGER PRIMARY KEY, number INTEGER NOT NULL);";
constexpr const char* kNextGeneration =
    "INSERT OR REPLACE INTO generation VALUES (1, 1 + ifnull((SELECT number FROM generation WHERE id = 1), 0))";

uint64_t generation_of(const std::unique_ptr<Database>& database) {
  if (!database) return 0;
  Query row = database->query("SELECT number FROM generation WHERE id = 1");
  return row.next() ? row.number(0) : 0;
}

}  // namespace

RecordDatabase::RecordDatabase(FileSystem& files, std::string path, Schema schema, Salvage salvage)
    : files_(files), path_(std::move(path)), copy_path_(path_ + ".copy"), schema_(std::move(schema)) {
  schema_.tables += fmt::format("{}{}", kGenerationTable, kChecksumTable);
  schema_.upgrade += fmt::format("{}{}{}", kGenerationTable, kChecksumTable, kNextGeneration);
  open(salvage);
  if (salvage == Salvage::no && was_salvaged())
    fail_damaged("the repair of {} was cut short. Run 'vmctl repair' again.", path_);
}

bool RecordDatabase::was_salvaged() { return query("SELECT 1 FROM generation WHERE id = 2").next(); }

void RecordDatabase::finish_salvage() {
  if (was_salvaged()) transaction(Commit::durable, [&] { execute("DELETE FROM generation WHERE id = 2"); });
}

Database& RecordDatabase::opened() {
  if (!main_) open(Salvage::no);
  return *main_;
}

std::unique_ptr<Database> RecordDatabase::open_file(const std::string& path, Salvage salvage) {
  auto database = std::make_unique<Database>(files_, path, schema_, salvage);
  database->check_structure();
  keep_checksums(*database);
  check_rows(*database);
  return database;
}

void RecordDatabase::note(const std::string& finding) {
  log::warning("{}", finding);
  findings_.insert(finding);
}

void RecordDatabase::open(Salvage salvage) {
  main_.reset();
  copy_.reset();
  std::unique_ptr<Database> main;
  const Outcome damage = find_damage_in([&] { main = open_file(path_, salvage); });
  // Whatever is wrong with the copy matters only if we need it.
  const Outcome copy_error = attempt([&] { copy_ = open_file(copy_path_, Salvage::yes); });
  const bool copy_is_damaged = copy_error && copy_error->system_error() == kDamaged;
  if (generation_of(main) == 0 && copy_error && !copy_is_damaged) throw Error(*copy_error);
  if (generation_of(main) == 0 && generation_of(copy_) == 0 && (damage || copy_is_damaged)) {
    if (salvage == Salvage::no)
      fail_damaged("{}, and it has no sound copy. Run 'vmctl repair'.", (damage ? damage : copy_error)->what());
    main.reset();
    return salvage_rows();
  }

  if (damage) {
    Database::put_aside(files_, path_);
    main = open_file(path_, salvage);
  }
  if (generation_of(main) < generation_of(copy_)) {
    // A power cut may have taken only lazy transactions, and that is not worth a word.
    const bool was_lost = generation_of(main) == 0;
    replace_rows(*main, *copy_);
    if (was_lost) note(fmt::format("{} was damaged or missing, and has been made from its copy.", path_));
  }
  if (copy_is_damaged) note(fmt::format("{} was damaged, and has been made again.", copy_path_));
  main_ = std::move(main);
  if (!copy_ || generation_of(copy_) != generation_of(main_)) renew_copy();
}

void RecordDatabase::salvage_rows() {
  copy_.reset();
  const std::string draft = path_ + ".new";
  Database::remove(files_, draft);
  {
    const std::unique_ptr<Database> fresh = open_file(draft, Salvage::no);
    for (const std::string& path : {path_, copy_path_}) {
      find_damage_in([&] {
        Database old(files_, path, schema_, Salvage::yes);
        add_sound_rows(*fresh, old);
      });
    }
    fresh->transaction(Commit::durable, [&] {
      fresh->execute(kNextGeneration);
      fresh->execute("INSERT OR REPLACE INTO generation VALUES (2, 0)");
    });
  }
  // In this order one of the two is always there, so that no start takes the database for a new one.
  Database::put_aside(files_, copy_path_);
  files_.rename(draft, copy_path_);
  Database::put_aside(files_, path_);
  note(
      fmt::format("{0} had no sound copy. It has been made from the rows that could be read, and the old "
                  "file is {0}.damaged.",
                  path_));
  open(Salvage::no);
}

// A copy that has missed a transaction must not stay, or it could bring back a term that has ended.
void RecordDatabase::renew_copy() {
  const Task discard = [&] {
    copy_.reset();
    Database::remove(files_, copy_path_);
  };
  const Outcome error = attempt([&] {
    if (!copy_) discard();
    if (!copy_) copy_ = open_file(copy_path_, Salvage::no);
    replace_rows(*copy_, *main_);
  });
  if (error) attempt(discard);
}

void RecordDatabase::check() {
  check_health();
  open(Salvage::no);
}

void RecordDatabase::transaction(Commit commit, const std::function<void()>& body) {
  const Task run = [&] {
    pending_.clear();
    opened().transaction(commit, [&] {
      body();
      execute(kNextGeneration);
    });
  };
  if (find_damage_in(run)) {
    check();
    run();
  }
  const auto changes = std::exchange(pending_, {});
  const Task repeat = [&] {
    for (const auto& change : changes) change(*copy_);
  };
  if (copy_ && !attempt([&] { copy_->transaction(commit, repeat); })) return;
  if (std::exchange(copy_, nullptr) || commit == Commit::durable) renew_copy();
}

}  // namespace vmroam
