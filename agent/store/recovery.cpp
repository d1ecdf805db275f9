#include "agent/store/recovery.hpp"

#include "agent/store/log_image.hpp"
#include "agent/store/stored.pb.h"
#include "common/wire/codec.hpp"

namespace vmroam {
namespace {

// An image with the log replayed on it.
struct Replayed : RecoveredStore {
  std::optional<LogPosition> hole;  // the first
  bool corrected = false;
};

// The version of such a head may have been cut and announced since, with more in it. So it is never cut here, and its
// data takes a version that nobody has.
void drop_open_heads(Replayed& log) {
  uint32_t unused_epoch = 0;
  for (auto& [id, vm] : log.image.state.vms) {
    if (!vm.head) continue;
    log.has_lost_writes = true;
    log.image.state.rename_head(id, {{vm.head->id.writer.machine, ++unused_epoch}, vm.head->id.sequence});
    if (vm.dirty) log.broken_heads.emplace(id, *vm.head);
    vm.head.reset();
    vm.dirty = false;
  }
}

// What a pin says is all here, and is not, counts as damaged. It has no place.
void note_lost_fills(StoreState& state, const Checkpoint& whole) {
  whole.map.visit_all([&](const Extent& extent) {
    state.content.visit_gaps(has_data(extent.value) ? extent.range : SectorRange(), extent.value, [&](SectorRange gap) {
      for_each_aligned(gap, kMaxRecordSectors, [&](SectorRange part) {
        if (!state.damaged.first_in(part, extent.value))
          state.damaged.assign(part, {{}, 0, static_cast<uint32_t>(part.sectors())}, extent.value);
      });
    });
  });
}

// `written` has the versions that this machine was writing, of which the hole may hold later data.
void replay_behind_hole(Replayed& log, FoundRecord& record, const std::set<Version>& written) {
  StoreState& state = log.image.state;
  const RecordHeader& header = record.header;
  if (header.type == RecordType::write || header.type == RecordType::zero) {
    log.has_lost_writes = true;
    if (header.vm != VmId::none) log.writes_behind_hole.push_back(std::move(record));
  } else if (header.type == RecordType::fill && !written.contains(header.version)) {
    state.replay(header, record.location(), {});
  } else if (header.type == RecordType::change) {
    const auto change = parse<stored::Change>(text_of(record.data), "a record of the log");
    const bool is_own_work =
        !(change.has_pin() || change.has_drop() || change.has_set_aside()) || change.pin().is_new();
    log.has_lost_writes = log.has_lost_writes || is_own_work;
    // A pin is left out if it builds on a checkpoint that the hole has taken.
    if (!is_own_work && header.vm != VmId::none) attempt([&] { state.replay(header, {}, record.data); });
  }
}

Replayed replay_log(FileSystem& files, const std::string& directory, StoreImage from) {
  Replayed log;
  StoreImage& image = log.image = std::move(from);
  LogPosition durable = log.indexed = image.position;
  // An image is written behind the position that it is of, so this one counts only if the replay finds it.
  if (image.log_image == image.position) image.log_image.reset();
  std::vector<FoundRecord> found = scan_log(files, directory, RecordCodec(image.salt), image.position);
  std::set<Version> written;
  for (const auto& [id, vm] : image.state.vms) written.insert(vm.head ? vm.head->id : Version());
  for (const FoundRecord& record : found) {
    durable = std::max(durable, record.header.synced);
    if (record.header.type == RecordType::write) written.insert(record.header.version);
  }
  const auto move_to = [&](LogPosition position) {
    image.segments[(image.position = position).segment] = position.offset;
  };

  for (FoundRecord& record : found) {
    const bool can_do_without = record.header.has_blocks() || record.header.type == RecordType::image;
    const bool is_usable = record.intact || (can_do_without && record.position < durable);
    if (!(is_usable && record.follows(image.position)) && image.position < durable) {
      if (!log.hole) log.hole = image.position;
      drop_open_heads(log);
      if (record.position >= durable) move_to(durable);
      if (!is_usable && record.position < durable) continue;
    }
    if (image.position >= durable && !(is_usable && record.follows(image.position))) break;
    move_to(record.end());
    if (const std::optional<LogPosition> position = completed_image(record.header)) image.log_image = position;
    if (!record.intact && record.header.has_blocks())
      log.unreadable.push_back({record.header.version, record.header.range});
    log.corrected = log.corrected || record.corrected || (!record.intact && !record.header.has_blocks());
    log.hole ? replay_behind_hole(log, record, written)
             : image.state.replay(record.header, record.location(), record.data);
  }
  image.state.pin_draft.reset();
  for (const auto& [id, vm] : log.hole ? image.state.vms : decltype(image.state.vms)()) {
    for (const auto& [name, checkpoint] : vm.pins) {
      if (name == kCompletePin || name.ends_with(kWholeSuffix)) note_lost_fills(image.state, *checkpoint);
    }
  }
  return log;
}

// For whoever wants to try harder.
void copy_aside(FileSystem& files, const std::string& directory, uint32_t segment) {
  const auto from = files.open(segment_path(directory, segment), FileSystem::IfMissing::fail);
  Bytes bytes(from->size_bytes());
  attempt([&] { from->read(0, bytes); });
  files.make_directory(directory + kAsideFolder);
  const auto to = files.open(segment_path(directory + kAsideFolder, segment), FileSystem::IfMissing::create);
  if (to->size_bytes() < bytes.size()) to->write(0, bytes);
}

// Appends the data that lies where a segment's file has gone, or does not reach. The log's image may have lain there
// too.
void find_cut_off(FileSystem& files, const std::string& directory, StoreImage& image, std::vector<Piece>& pieces) {
  const std::vector<uint32_t> present = list_segments(files, directory);
  SegmentSizes short_ones;
  for (const auto& [segment, size] : image.segments) {
    const uint64_t found = std::ranges::binary_search(present, segment)
                               ? files.open(segment_path(directory, segment), FileSystem::IfMissing::fail)->size_bytes()
                               : 0;
    if (found < size) short_ones[segment] = found;
  }
  if (short_ones.empty()) return;
  image.log_image.reset();
  image.state.content.visit_all([&](const ContentMap::Entry& entry) {
    const FrameSpan span(entry.value, entry.range);
    const auto size = short_ones.find(span.position.segment);
    if (size != short_ones.end() && span.position.offset + span.bytes > size->second)
      pieces.push_back({entry.space, entry.range});
  });
}

void cut_log(FileSystem& files, const std::string& directory, const SegmentSizes& segments, uint32_t first_replayed) {
  // Later segments go first: once we append again, nothing behind the cut may come back.
  for (const uint32_t segment : list_segments(files, directory)) {
    if (!segments.contains(segment)) files.remove(segment_path(directory, segment));
  }
  for (auto it = segments.lower_bound(first_replayed); it != segments.end(); ++it) {
    const std::unique_ptr<File> file = files.open(segment_path(directory, it->first), FileSystem::IfMissing::create);
    if (file->size_bytes() != it->second) file->truncate(it->second);
    file->sync();
  }
  files.sync_directory(directory);
}

}  // namespace

RecoveredStore recover_store(FileSystem& files, const std::string& directory, const StoreImage& fresh, Salvage salvage,
                             uint64_t map_cache_bytes) {
  files.make_directory(directory);
  auto index = std::make_unique<Index>(files, directory, map_cache_bytes);
  std::optional<StoreImage> indexed;
  const Outcome damage = find_damage_in([&] { indexed = index->load(salvage); });
  if (!indexed && list_segments(files, directory).empty()) {
    if (damage) index->put_aside();
    index->save(indexed.emplace(fresh));
  }

  std::optional<Replayed> best;
  const Outcome error = attempt([&] {
    if (indexed) best = replay_log(files, directory, std::move(*indexed));
  });
  if (error && !(index->has_given_up() && error->system_error() == kDamaged)) throw Error(*error);
  if (index->has_given_up()) best.reset();
  // An index that has lost its last save may want segments that have gone since.
  bool rebuilt = false;
  if (std::optional<StoreImage> logged = best && !best->hole ? std::nullopt : read_log_image(files, directory)) {
    Replayed other = replay_log(files, directory, std::move(*logged));
    rebuilt = !best || !other.hole || *other.hole > *best->hole;
    // Its hole may be all that was compacted while the disk was too full for a newer image.
    other.has_lost_writes = other.hole.has_value();
    if (rebuilt) best = std::move(other);
  }
  if (!best) {
    fail(
        "{} is damaged or missing, and the log is too old or too damaged to make it from. Nothing was changed. If "
        "other "
        "machines have your VMs, move {} away and run 'vmctl up' to fetch them again. One that was last here then "
        "needs "
        "--force.",
        index->path(), directory);
  }

  Replayed& log = *best;
  if (log.hole) {
    const std::string where = fmt::format("the store's log is damaged or missing after byte {} of {}", log.hole->offset,
                                          segment_path(directory, log.hole->segment));
    if (log.has_lost_writes && salvage == Salvage::no)
      fail_damaged("{}, and may have held writes that were made here. Nothing was changed. Run 'vmctl repair'.", where);
    if (log.has_lost_writes) attempt([&] { copy_aside(files, directory, log.hole->segment); });
    log.findings.insert(where + ".");
  }
  if (log.corrected) log.findings.insert("a record of the store's log was damaged, and has been put right.");
  if (rebuilt) {
    index->put_aside();
    log.findings.insert(fmt::format("{} was damaged or missing, and has been made from the log.", index->path()));
  }
  find_cut_off(files, directory, log.image, log.unreadable);
  if (!log.findings.empty() || !log.unreadable.empty()) log.image.log_image.reset();
  cut_log(files, directory, log.image.segments, log.indexed.segment);
  log.index = std::move(index);
  return std::move(static_cast<RecoveredStore&>(log));
}

bool log_is_sound(FileSystem& files, const std::string& directory, const RecordCodec& codec, LogPosition from,
                  LogPosition end) {
  for (uint32_t segment = std::max(from.segment, 1U); from < end && segment <= end.segment; ++segment) {
    std::vector<FoundRecord> found;
    if (attempt([&] { scan_segment(files, directory, codec, std::max(from, LogPosition{segment, 0}), found); }))
      return false;
    for (const FoundRecord& record : found) {
      if (from >= end) break;
      if (!record.follows(from) || record.corrected || !(record.intact || record.header.has_blocks())) return false;
      from = record.end();
    }
  }
  return from >= end;
}

}  // namespace vmroam
