#include "directory-server/map_file.hpp"

#include "common/db/old_pages.hpp"
#include "common/log.hpp"
#include "common/os/loop.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/values.pb.h"

namespace vmroam {
namespace {

// The first two hold the maps of earlier versions, until the first save.
const std::string kOldTables =
    "CREATE TABLE checkpoints (vm INTEGER PRIMARY KEY, head BLOB NOT NULL, pages BLOB NOT NULL);"
    "CREATE TABLE map_pages (id INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, entries BLOB NOT NULL);";
const std::string kNewTables =
    "CREATE TABLE heads (vm INTEGER PRIMARY KEY, head BLOB NOT NULL, checksum INTEGER NOT NULL);"
    "CREATE TABLE differences (vm INTEGER, part INTEGER, delta BLOB NOT NULL, UNIQUE (vm, part))";
constexpr uint64_t kExtentsPerRow = 8;
constexpr uint64_t kSmallSeriesExtents = 4096;

uint64_t chained(uint64_t sum, std::string_view bytes) {
  return checksum(memory_of(std::array{sum, checksum(bytes_of(bytes))}));
}

uint64_t size_of(const wire::CheckpointDelta& part) {
  return kExtentsPerRow + static_cast<uint64_t>(part.extents().gaps_size() + part.cleared().gaps_size());
}

}  // namespace

MapFile::MapFile(FileSystem& files, std::string path, Salvage salvage) : files_(files), path_(std::move(path)) {
  if (const Outcome damage = find_damage_in([&] { open(salvage); })) begin_anew(*damage);
}

void MapFile::open(Salvage salvage) {
  saved_.clear();
  database_.emplace(files_, path_, Schema{3, kOldTables + kNewTables, kNewTables}, salvage);
}

void MapFile::begin_anew(const Error& damage) {
  log::warning("{}; its maps will be fetched again", damage.what());
  database_.reset();
  Database::remove(files_, path_);
  open();
}

MapFile::Checkpoints MapFile::load() {
  if (!database_) open();
  Checkpoints checkpoints;
  if (const Outcome error = attempt([&] { checkpoints = read(); })) begin_anew(*error);
  return checkpoints;
}

void MapFile::save(const Checkpoints& checkpoints) {
  if (!database_) open();
  if (const Outcome damage = find_damage_in([&] { write(checkpoints); })) {
    begin_anew(*damage);
    write(checkpoints);
  }
}

MapFile::Checkpoints MapFile::read() {
  database_->check_structure();
  const auto head_in = [&](const Query& row) {
    Checkpoint head;
    if (attempt([&] { head = decode_head(parse<wire::CheckpointDelta>(row.bytes(1), path_), nullptr); }))
      fail_damaged("{} is damaged", path_);
    return head;
  };
  Checkpoints checkpoints;
  for (Query rows = database_->query("SELECT vm, head, pages FROM checkpoints"); rows.next();) {
    Checkpoint checkpoint = head_in(rows);
    std::vector<uint64_t> page_ids(rows.bytes(2).size() / sizeof(uint64_t));
    std::copy_n(rows.bytes(2).data(), page_ids.size() * sizeof(uint64_t), reinterpret_cast<char*>(page_ids.data()));
    checkpoint.map = OldPages<ExtentMap>(*database_, "map_pages").load(page_ids);
    checkpoints[VmId{rows.number(0)}] = std::make_shared<const Checkpoint>(std::move(checkpoint));
  }
  for (Query rows = database_->query("SELECT vm, head, checksum FROM heads"); rows.next();) {
    const VmId vm{rows.number(0)};
    const Series& series = saved_[vm] = read_series(vm, head_in(rows));
    if (rows.number(2) != (chained(series.checksum, rows.bytes(1)) ^ number(vm))) fail_damaged("{} is damaged", path_);
    checkpoints[vm] = series.checkpoint;
  }
  return checkpoints;
}

MapFile::Series MapFile::read_series(VmId vm, Checkpoint checkpoint) {
  Series series;
  for (Query rows = database_->query("SELECT delta FROM differences WHERE vm = ? ORDER BY part", number(vm));
       rows.next(); ++series.parts) {
    const auto part = parse<wire::CheckpointDelta>(rows.bytes(0), path_);
    if (attempt([&] { decode_difference(part).apply_to(checkpoint.map); })) fail_damaged("{} is damaged", path_);
    series.extents += size_of(part);
    series.checksum = chained(series.checksum, rows.bytes(0));
  }
  series.checkpoint = std::make_shared<const Checkpoint>(std::move(checkpoint));
  return series;
}

MapFile::Series MapFile::extend(VmId vm, Series series, const CheckpointPtr& checkpoint) {
  if (series.extents > 2 * checkpoint->map.size() + kSmallSeriesExtents) series = {};
  const CheckpointPtr base = std::exchange(series.checkpoint, checkpoint);
  if (!base) database_->execute("DELETE FROM differences WHERE vm = ?", number(vm));
  for_each_part(*checkpoint, base.get(), [&](const MapDifference& difference) {
    wire::CheckpointDelta part;
    encode(difference, &part);
    const std::string bytes = part.SerializeAsString();
    database_->execute("INSERT INTO differences VALUES (?, ?, ?)", number(vm), series.parts++, bytes);
    series.extents += size_of(part);
    series.checksum = chained(series.checksum, bytes);
  });
  wire::CheckpointDelta head;
  encode_head(*checkpoint, nullptr, &head);
  const std::string bytes = head.SerializeAsString();
  database_->execute("INSERT OR REPLACE INTO heads VALUES (?, ?, ?)", number(vm), bytes,
                     chained(series.checksum, bytes) ^ number(vm));
  return series;
}

void MapFile::write(const Checkpoints& checkpoints) {
  std::map<VmId, Series> saving = saved_;
  database_->transaction(Database::Commit::lazy, [&] {
    database_->script("DELETE FROM checkpoints WHERE true; DELETE FROM map_pages WHERE true");
    for (const auto& [vm, series] : saved_) {
      if (checkpoints.contains(vm)) continue;
      database_->execute("DELETE FROM heads WHERE vm = ?", number(vm));
      database_->execute("DELETE FROM differences WHERE vm = ?", number(vm));
      saving.erase(vm);
    }
    for (const auto& [vm, checkpoint] : checkpoints) {
      if (Series& series = saving[vm]; series.checkpoint != checkpoint) series = extend(vm, series, checkpoint);
    }
  });
  saved_ = std::move(saving);
}

}  // namespace vmroam
