// All that changes the store. store_opening.cpp and store_reads.cpp have the rest.
#include "agent/store/store.hpp"

#include "agent/store/stored.pb.h"
#include "common/wire/codec.hpp"

namespace vmroam {

void Store::log_change(VmId vm, const std::string& change) {
  RecordHeader header;
  header.type = RecordType::change;
  header.vm = vm;
  const auto append = [&] { log_.append(header, bytes_of(change)); };
  if (const Outcome error = attempt(append)) {
    if (reserve_ == nullptr || error->system_error() != ENOSPC) throw Error(*error);
    reserve_->spend();
    append();
  }
  ++changes_;
}

void Store::track(const CheckpointPtr& checkpoint) {
  checkpoints_ended_ += std::erase_if(tracked_, [](const auto& weak) { return weak.expired(); });
  const auto same = [&](const auto& weak) { return !weak.owner_before(checkpoint) && !checkpoint.owner_before(weak); };
  if (checkpoint && std::ranges::none_of(tracked_, same)) tracked_.push_back(checkpoint);
}

// What comes after the VM's latest checkpoint under a new writer, with no map.
Checkpoint Store::successor(VmId vm, const TermRank& term, uint64_t after_sequence,
                            const std::set<Writer>& remembered) const {
  invariant(!has_head(vm), "a VM has one writer at a time");
  const CheckpointPtr latest = pinned(vm, kLatestPin);
  Manifest manifest = latest ? *latest->manifest : Manifest();
  manifest.term = term;
  if (latest) manifest.add_ancestor(latest->id, remembered);
  return {{next_writer(), std::max(mark_of(latest).id.sequence, after_sequence) + 1},
          {},
          std::make_shared<const Manifest>(std::move(manifest)),
          {}};
}

void Store::open_head(VmId vm, const TermRank& term, const std::optional<Layout>& layout,
                      const std::set<Writer>& remembered) {
  const Lock appending(append_mutex_);
  invariant((pinned(vm, kLatestPin) == nullptr) == layout.has_value(), "a head is opened on a checkpoint or a layout");
  const Checkpoint next = successor(vm, term, 0, remembered);
  Manifest manifest = *next.manifest;
  if (layout) manifest.layout = *layout;

  stored::Change change;
  encode(next.id, change.mutable_open()->mutable_id());
  encode(manifest, change.mutable_open()->mutable_manifest());
  log_change(vm, change.SerializeAsString());
  const Lock lock(state_mutex_);
  mutable_state().open(vm, next.id, std::move(manifest));
}

CheckpointPtr Store::copy_checkpoint(VmId vm, const TermRank& term, const Checkpoint& source, const Layout& layout,
                                     WallTime time) {
  const Lock appending(append_mutex_);
  if (!stable_state().find_pinned(source.id)) fail("that checkpoint has just been deleted.");
  Checkpoint next = successor(vm, term, source.id.sequence, {});
  next.manifest =
      std::make_shared<const Manifest>(Manifest{term, next.manifest->lineage, layout, next.id.sequence, source.id});
  next.time = time;
  next.map = source.map;

  stored::Change change;
  change.mutable_pin()->set_name(kLatestPin);
  change.mutable_pin()->set_is_new(true);
  encode_head(next, &source, change.mutable_pin()->mutable_checkpoint());
  log_change(vm, change.SerializeAsString());
  CheckpointPtr made = std::make_shared<const Checkpoint>(std::move(next));
  const Lock lock(state_mutex_);
  mutable_state().last_epoch = made->id.writer.epoch;
  mutable_state().pin(vm, kLatestPin, made);
  track(made);
  return made;
}

// What is left of a full disk is for the changes that free space.
void Store::add_data(const Task& append) {
  if (reserve_ != nullptr) reserve_->require_room();
  const Outcome error = attempt(append);
  if (error && reserve_ != nullptr && (error->system_error() == ENOSPC || error->system_error() == EDQUOT))
    reserve_->spend();
  if (error) throw Error(*error);
}

// Says for each piece whether it is of saved memory: in that VM's head or, with none, in any head or checkpoint.
std::vector<bool> Store::find_memory(VmId vm, const std::vector<Piece>& pieces) const {
  std::vector<bool> found(pieces.size());
  const auto look_in = [&](const Checkpoint& checkpoint) {
    for (const Volume& volume : checkpoint.layout().volumes) {
      for (size_t index = 0; volume.kind == VolumeKind::memory && index < pieces.size(); ++index) {
        if (!volume.range().contains(pieces[index].range)) continue;
        const auto extent = checkpoint.map.first_in(pieces[index].range);
        if (vm != VmId::none || (extent && extent->value == pieces[index].version)) found[index] = true;
      }
    }
  };
  // The first slot is a disk's, and most data is there.
  if (std::ranges::all_of(pieces, [](const Piece& piece) { return piece.range.start < kVolumeSectors; })) return found;
  const SharedLock lock(state_mutex_);
  for (const auto& [id, state] : state_.vms) {
    if (state.head && (vm == VmId::none || vm == id)) look_in(*state.head);
  }
  for (const std::weak_ptr<const Checkpoint>& tracked : vm == VmId::none ? tracked_ : Tracked()) {
    if (const CheckpointPtr checkpoint = tracked.lock()) look_in(*checkpoint);
  }
  return found;
}

BlockBatches Store::batches_of(RecordType type, VmId vm, const std::vector<Piece>& pieces, ByteView data) const {
  return {type, vm, pieces, data, find_memory(vm, pieces)};
}

// The records take `version` in the place of their own, if there is one.
void Store::append_blocks(BlockBatches& batches, const Version& version) {
  for (bool has_more = batches.batch().size_bytes() != 0; has_more; has_more = batches.advance()) {
    std::vector<RecordHeader>& headers = batches.batch().headers();
    for (RecordHeader& header : headers) header.version = version ? version : header.version;
    LogPosition position = log_.append(batches.batch());
    const Lock lock(state_mutex_);
    for (const RecordHeader& header : headers) {
      mutable_state().apply_blocks(header, Location::of(header, position));
      position = position + header.record_bytes();
    }
  }
}

void Store::append_fill(const std::vector<Piece>& pieces, ByteView data) {
  BlockBatches batches = batches_of(RecordType::fill, VmId::none, pieces, data);
  append_blocks(batches);
}

void Store::write_head(VmId vm, BlockBatches& batches, bool is_data) {
  const VmState& state = stable_state().writable(vm);
  const CheckpointId version = state.head->id;
  const bool was_dirty = state.dirty;
  // An append that fails halfway has dirtied the head too.
  const Outcome error = attempt([&] {
    append_mutex_.assert_held();
    if (!is_data) return append_blocks(batches, zeroes_at(version.sequence));
    add_data([&]() REQUIRES(append_mutex_) { append_blocks(batches, version); });
  });
  if (!was_dirty && on_dirty_) on_dirty_(vm);
  if (error) throw Error(*error);
  ++changes_;
}

void Store::write(VmId vm, std::span<const SectorRange> ranges, ByteView data) {
  std::vector<Piece> pieces;
  for (const SectorRange& range : ranges) {
    invariant(kEverywhere.contains(range), "a write lies within its VM");
    pieces.push_back({{}, range});
  }
  invariant(bytes_in(pieces) == data.size(), "a write's data fills its ranges");
  BlockBatches batches = batches_of(RecordType::write, vm, pieces, data);
  const Lock appending(append_mutex_);
  write_head(vm, batches, true);
}

void Store::zero(VmId vm, SectorRange range) {
  BlockBatches batches = batches_of(RecordType::zero, vm, {{{}, range}}, {});
  const Lock appending(append_mutex_);
  write_head(vm, batches, false);
}

void Store::fill(const std::vector<Piece>& pieces, ByteView data) {
  invariant(bytes_in(pieces) == data.size(), "fetched data fills its pieces");
  BlockBatches batches = batches_of(RecordType::fill, VmId::none, pieces, data);
  Lock appending(append_mutex_);
  add_data([&]() REQUIRES(append_mutex_) { append_blocks(batches); });
  ++changes_;
  appending.unlock();
  log_.write_behind();  // a transfer ends with a sync
}

// The log says nothing of it: after a crash the data may be back, which does no harm.
void Store::evict(const std::vector<Piece>& pieces) {
  const Lock appending(append_mutex_);
  ++changes_;
  const Lock lock(state_mutex_);
  for (const Piece& piece : pieces) mutable_state().content.erase(piece.range, piece.version);
  mutable_state().edits += pieces.size();
}

std::vector<Piece> Store::set_aside(const std::vector<Placed>& damaged) {
  std::vector<Piece> pieces;
  {
    const Lock appending(append_mutex_);
    for (const Placed& placed : damaged) append_unmoved(placed, stable_state().content, pieces);
    if (pieces.empty()) return pieces;
    stored::Change change;
    encode(pieces, change.mutable_set_aside());
    // If that cannot be recorded, the damage is found again after a restart.
    attempt([&]() REQUIRES(append_mutex_) { log_change(VmId::none, change.SerializeAsString()); });
    const Lock lock(state_mutex_);
    mutable_state().set_aside(pieces);
  }
  if (on_damage_) on_damage_(pieces);
  return pieces;
}

std::vector<Piece> Store::reread_damaged() {
  std::vector<Piece> good;
  damaged().visit_all([&](const ContentMap::Entry& entry) {
    const FrameSpan span(entry.value, entry.range);
    Bytes frames(span.bytes);
    frames.resize(log_.read(span.position, frames));
    Bytes data(entry.range.bytes());
    std::vector<SectorRange> still_bad;
    log_.codec().unframe(span, frames, entry.range, data, still_bad);
    RangeSet bad;
    for (const SectorRange& range : still_bad) bad.assign(range);
    bad.visit_gaps(entry.range, {}, [&](SectorRange readable) {
      const Lock appending(append_mutex_);
      std::vector<Piece> pieces;
      append_unmoved({{entry.space, readable}, entry.value_at(readable.start)}, stable_state().damaged, pieces);
      for (const Piece& piece : pieces) {
        const ByteView part = slice(ByteView(data), entry.range, piece.range);
        const Task append = [&] {
          append_mutex_.assert_held();
          append_fill({piece}, part);
        };
        if (!attempt([&]() REQUIRES(append_mutex_) { add_data(append); })) good.push_back(piece);
      }
    });
  });
  return good;
}

void Store::amend(VmId vm, const Layout& layout) {
  Manifest manifest = *stable_state().writable(vm).head->manifest;
  if (std::exchange(manifest.layout, layout) == layout) return;
  stored::Change change;
  encode(manifest, change.mutable_amend());
  log_change(vm, change.SerializeAsString());
  {
    const Lock lock(state_mutex_);
    mutable_state().amend(vm, std::move(manifest));
  }
  if (on_dirty_) on_dirty_(vm);
}

void Store::change_layout(VmId vm, const std::function<void(Layout&)>& change) {
  const Lock appending(append_mutex_);
  Layout layout = stable_state().writable(vm).head->layout();
  change(layout);
  amend(vm, layout);
}

void Store::put_volume(VmId vm, const std::string& name, VolumeKind kind, ByteView data) {
  const Lock appending(append_mutex_);
  Layout layout = stable_state().writable(vm).head->layout();
  const SectorRange range = layout.put(name, kind, data.size()).range();
  Bytes padded(range.bytes());
  copy_bytes(data, padded);
  BlockBatches batches = batches_of(RecordType::write, vm, {{{}, range}}, padded);
  write_head(vm, batches, !padded.empty());
  amend(vm, layout);
}

CheckpointPtr Store::cut(VmId vm, WallTime time, bool close) {
  const Lock appending(append_mutex_);
  if (!has_head(vm) || !(close || is_dirty(vm))) return pinned(vm, kLatestPin);
  stored::Change change;
  change.mutable_cut()->set_time_ms(time.time_since_epoch().count());
  change.mutable_cut()->set_close(close);
  log_change(vm, change.SerializeAsString());

  const CheckpointPtr previous = pinned(vm, kLatestPin);  // so that it is not freed under the readers' lock
  const Lock lock(state_mutex_);
  mutable_state().cut(vm, time, close);
  CheckpointPtr latest = state_.vms.at(vm).pinned(kLatestPin);
  track(latest);
  return latest;
}

// Returns how many ranges that took.
uint64_t Store::log_pin(VmId vm, const std::string& name, const CheckpointPtr& checkpoint) {
  stored::Change change;
  stored::Change::Pin& record = *change.mutable_pin();
  record.set_name(name);
  if (!checkpoint) return log_change(vm, change.SerializeAsString()), 0;
  CheckpointPtr base = stable_state().nearest_ancestor(*checkpoint);
  // Any other pin must outlast damage to the records of a checkpoint that is no ancestor of its own.
  if (!base && name == kLatestPin) base = pinned(vm, kLatestPin);
  encode_head(*checkpoint, base.get(), record.mutable_checkpoint());
  uint64_t ranges = 0;
  for_each_part(*checkpoint, base.get(), [&](const MapDifference& difference) {
    append_mutex_.assert_held();
    encode(difference, record.mutable_checkpoint());
    record.set_has_more(difference.next != 0);
    log_change(vm, change.SerializeAsString());
    ranges += difference.cleared.size() + difference.extents.size();
    record.set_part(record.part() + 1);
    record.clear_checkpoint();
    encode(checkpoint->id, record.mutable_checkpoint()->mutable_id());
  });
  return ranges;
}

void Store::pin(VmId vm, const std::string& name, const CheckpointPtr& checkpoint) {
  const Lock appending(append_mutex_);
  invariant(name != kLatestPin || !has_head(vm), "only cuts move the latest checkpoint under an open head");
  const CheckpointPtr previous = pinned(vm, name);
  const uint64_t edits = mark_of(previous).id != mark_of(checkpoint).id ? log_pin(vm, name, checkpoint) : 0;
  const Lock lock(state_mutex_);
  mutable_state().edits += edits;
  mutable_state().pin(vm, name, checkpoint);
  track(checkpoint);
}

void Store::drop(VmId vm) {
  const Lock appending(append_mutex_);
  if (!stable_state().vms.contains(vm)) return;
  stored::Change change;
  change.set_drop(true);
  log_change(vm, change.SerializeAsString());
  const Lock lock(state_mutex_);
  mutable_state().vms.erase(vm);
}

void Store::sync() {
  if (!log_.sync()) return;
  // If somebody is appending, a record of theirs soon says the same.
  if (!append_mutex_.try_lock()) return;
  const Lock appending(append_mutex_, std::adopt_lock);
  mark_synced();
  if (!is_full()) log_.prepare_ahead();
}

// Says how far the log is durable, so that rot there is not taken for a torn write. With no room, it still is durable.
void Store::mark_synced() {
  attempt([&] { log_.append(RecordHeader(), {}); });
}

}  // namespace vmroam
