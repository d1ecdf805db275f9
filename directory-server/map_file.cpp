#include "directory-server/map_file.hpp"

#include "common/log.hpp"
#include "common/os/loop.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/values.pb.h"

namespace vmroam {

void MapFile::open(Salvage salvage) {
  database_.emplace(
      files_, path_,
      Schema{2,
             "CREATE TABLE checkpoints (vm INTEGER PRIMARY KEY, head BLOB NOT NULL, pages BLOB NOT NULL, checksum "
             "INTEGER);"
             "CREATE TABLE map_pages (id INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, entries BLOB NOT NULL)",
             "ALTER TABLE checkpoints ADD checksum INTEGER;"
             "UPDATE checkpoints SET checksum = row_checksum(vm, head, pages)"},
      salvage);
  pages_.emplace(*database_, "map_pages");
}

void MapFile::begin_anew(const Error& damage) {
  log::warning("{}; its maps will be fetched again", damage.what());
  pages_.reset();
  database_.reset();
  Database::remove(files_, path_);
  open();
}

MapFile::Checkpoints MapFile::load(Salvage salvage) {
  Checkpoints checkpoints;
  if (const Outcome damage = find_damage_in([&] { checkpoints = read(salvage); })) begin_anew(*damage);
  return checkpoints;
}

void MapFile::save(const Checkpoints& checkpoints) {
  if (!pages_) open();
  if (const Outcome damage = find_damage_in([&] { write(checkpoints); })) {
    begin_anew(*damage);
    write(checkpoints);
  }
}

MapFile::Checkpoints MapFile::read(Salvage salvage) {
  open(salvage);
  database_->check_structure();
  Checkpoints checkpoints;
  for (Query rows =
           database_->query("SELECT vm, head, pages, checksum = row_checksum(vm, head, pages) FROM checkpoints");
       rows.next();) {
    if (rows.number(3) == 0) fail_damaged("{} is damaged", path_);
    Checkpoint checkpoint = decode_head(parse<wire::CheckpointDelta>(rows.bytes(1), path_), nullptr);
    std::vector<uint64_t> page_ids(rows.bytes(2).size() / sizeof(uint64_t));
    std::copy_n(rows.bytes(2).data(), page_ids.size() * sizeof(uint64_t), reinterpret_cast<char*>(page_ids.data()));
    checkpoint.map = pages_->load(page_ids);
    checkpoints[VmId{rows.number(0)}] = std::make_shared<const Checkpoint>(std::move(checkpoint));
  }
  return checkpoints;
}

void MapFile::write(const Checkpoints& checkpoints) {
  database_->transaction(Database::Commit::lazy, [&] {
    pages_->begin();
    database_->execute("DELETE FROM checkpoints");
    for (const auto& [vm, checkpoint] : checkpoints) {
      wire::CheckpointDelta head;
      encode_head(*checkpoint, nullptr, &head);
      const std::vector<uint64_t> page_ids = pages_->add(checkpoint->map);
      database_->execute(
          "INSERT INTO checkpoints VALUES (?1, ?2, ?3, row_checksum(?1, ?2, ?3))", number(vm), head.SerializeAsString(),
          std::string_view(reinterpret_cast<const char*>(page_ids.data()), page_ids.size() * sizeof(uint64_t)));
    }
    pages_->sweep();
  });
  pages_->committed();
}

}  // namespace vmroam
