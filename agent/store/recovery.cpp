#include "agent/store/recovery.hpp"

#include "agent/store/log_image.hpp"

namespace vmroam {
namespace {

// An image with the log replayed on it, as far as that goes.
struct Replayed {
  StoreImage image;
  LogPosition start;
  std::vector<Piece> unreadable{};
  std::vector<FoundRecord> rest{};
  bool corrected = false;
  bool has_hole = false;
};

Replayed replay_log(FileSystem& files, const std::string& directory, StoreImage from) {
  const LogPosition start = from.position;
  Replayed result{std::move(from), start};
  StoreImage& image = result.image;
  std::vector<FoundRecord> found = scan_log(files, directory, RecordCodec(image.salt), start);
  LogPosition durable = start;
  for (const FoundRecord& record : found) durable = std::max(durable, record.header.synced);

  auto record = found.begin();
  for (; record != found.end() && record->follows(image.position); ++record) {
    const bool can_do_without = record->header.has_blocks() || record->header.type == RecordType::image;
    if (!record->intact && !(can_do_without && record->position < durable)) break;
    image.state.replay(record->header, record->location(), record->data);
    image.position = record->end();
    image.segments[image.position.segment] = image.position.offset;
    if (const std::optional<LogPosition> position = completed_image(record->header)) image.log_image = position;
    if (!record->intact && record->header.has_blocks())
      result.unreadable.push_back({record->header.version, record->header.range});
    result.corrected = result.corrected || record->corrected || (!record->intact && !record->header.has_blocks());
  }
  result.has_hole = image.position < durable;
  if (result.has_hole) result.rest.assign(std::make_move_iterator(record), std::make_move_iterator(found.end()));
  return result;
}

bool may_have_lost_writes(const Replayed& replayed) {
  return std::ranges::any_of(replayed.image.state.vms, [](const auto& vm) { return vm.second.head.has_value(); }) ||
         std::ranges::any_of(replayed.rest, [](const FoundRecord& record) {
           return record.header.type == RecordType::write || record.header.type == RecordType::zero;
         });
}

// The version of such a head may have been cut and announced since, with more in it. So it is never cut here, and its
// data takes a version that nobody has.
void drop_open_heads(RecoveredStore& store) {
  uint32_t unused_epoch = 0;
  for (auto& [id, vm] : store.image.state.vms) {
    if (vm.head && vm.dirty) {
      store.image.state.rename_head(id, {{vm.head->id.writer.machine, ++unused_epoch}, vm.head->id.sequence});
      store.broken_heads.emplace(id, *vm.head);
    }
    vm.head.reset();
    vm.dirty = false;
  }
}

// Copies, so that the log is as it was until an index stands that does not need them.
void copy_aside(FileSystem& files, const std::string& directory, uint32_t first_segment) {
  files.make_directory(directory + kAsideFolder);
  for (const uint32_t segment : list_segments(files, directory)) {
    if (segment < first_segment) continue;
    const auto from = files.open(segment_path(directory, segment), FileSystem::IfMissing::fail);
    const auto to = files.open(segment_path(directory + kAsideFolder, segment), FileSystem::IfMissing::create);
    to->truncate(0);
    Bytes chunk(kMiB);
    for (uint64_t at = 0; at < from->size_bytes(); at += chunk.size()) {
      size_t count = 0;
      attempt([&] { count = from->read(at, chunk); });
      to->write(at, ByteView(chunk).first(count));
    }
    to->sync();
  }
  files.sync_directory(directory + kAsideFolder);
}

// Appends the data that lies where a segment's file has gone, or does not reach.
void find_cut_off(FileSystem& files, const std::string& directory, const StoreImage& image,
                  std::vector<Piece>& pieces) {
  const std::vector<uint32_t> present = list_segments(files, directory);
  SegmentSizes short_ones;
  for (const auto& [segment, size] : image.segments) {
    const uint64_t found = std::ranges::binary_search(present, segment)
                               ? files.open(segment_path(directory, segment), FileSystem::IfMissing::fail)->size_bytes()
                               : 0;
    if (found < size) short_ones[segment] = found;
  }
  if (short_ones.empty()) return;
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

RecoveredStore recover_store(FileSystem& files, const std::string& directory, const StoreImage& fresh,
                             Salvage salvage) {
  files.make_directory(directory);
  RecoveredStore store;
  store.index = std::make_unique<Index>(files, directory);
  std::optional<StoreImage> indexed;
  const Outcome damage = find_damage_in([&] { indexed = store.index->load(salvage); });
  if (!indexed && list_segments(files, directory).empty()) {
    if (damage) store.index->put_aside();
    store.index->save(indexed.emplace(fresh));
  }

  std::optional<Replayed> best;
  if (indexed) best = replay_log(files, directory, std::move(*indexed));
  // An index that has lost its last save may want segments that have gone since.
  bool rebuilt = false;
  if (std::optional<StoreImage> logged = best && !best->has_hole ? std::nullopt : read_log_image(files, directory)) {
    Replayed other = replay_log(files, directory, std::move(*logged));
    rebuilt = !best || other.image.position > best->image.position;
    if (rebuilt) best = std::move(other);
  }
  if (!best) {
    fail(
        "{} is damaged or missing, and the log is too old or too damaged to make it from. Nothing was changed. If "
        "other "
        "machines have your VMs, move {} away and run 'vmctl up' to fetch them again. One that was last here then "
        "needs "
        "--force.",
        store.index->path(), directory);
  }

  const LogPosition end = best->image.position;
  const std::string hole =
      fmt::format("{} is damaged or missing from byte {} on", segment_path(directory, end.segment), end.offset);
  store.has_lost_writes = best->has_hole && may_have_lost_writes(*best);
  if (store.has_lost_writes && salvage == Salvage::no)
    fail_damaged("{}, and held writes that were made here. Nothing was changed. Run 'vmctl repair'.", hole);
  store.image = std::move(best->image);
  store.indexed = best->start;
  store.unreadable = std::move(best->unreadable);
  store.behind_hole = std::move(best->rest);
  find_cut_off(files, directory, store.image, store.unreadable);
  if (best->has_hole) {
    if (store.has_lost_writes) copy_aside(files, directory, end.segment);
    drop_open_heads(store);
    store.findings.insert(hole + ". The store has gone back to what it held before that.");
  }
  if (best->corrected) store.findings.insert("a record of the store's log was damaged, and has been put right.");
  if (!store.findings.empty() || !store.unreadable.empty()) store.image.log_image.reset();
  if (rebuilt) {
    store.index->put_aside();
    store.findings.insert(
        fmt::format("{} was damaged or missing, and has been made from the log.", store.index->path()));
  }
  if (rebuilt || best->has_hole) {
    // What a killed process left may be in the page cache alone.
    for (auto it = store.image.segments.lower_bound(best->start.segment); it != store.image.segments.end(); ++it)
      files.open(segment_path(directory, it->first), FileSystem::IfMissing::create)->sync();
    files.sync_directory(directory);
    store.index->save(store.image);
    store.indexed = end;
  }
  cut_log(files, directory, store.image.segments, best->start.segment);
  return store;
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
