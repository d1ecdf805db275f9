// All that looks at the store.
#include "agent/store/store.hpp"

namespace vmroam {
namespace {

// More take long even from the cache, and are better done side by side on threads that may wait.
constexpr size_t kMaxQuickReads = 32;

ByteSpan scratch(size_t size) {
  thread_local Bytes buffer;
  if (buffer.size() < size) buffer.resize(size);
  return ByteSpan(buffer).first(size);
}

// Calls `visit` with each piece and as much of its frames as can be read. Returns false if it would have to wait.
template <class Visit>
bool read_frames(SegmentLog& log, std::span<const Placed> placed, Blocking blocking, const Visit& visit) {
  while (!placed.empty()) {
    const Neighbours near(placed);
    const ByteSpan all = scratch(near.bytes);
    const bool whole =
        blocking == Blocking::wait ? log.read(near.position, all) == all.size() : log.read_cached(near.position, all);
    if (!whole && blocking != Blocking::wait) return false;
    for (const Placed& part : placed.first(near.count)) {
      const FrameSpan span = part.frames();
      const ByteSpan frames = all.subspan(span.position.offset - near.position.offset, span.bytes);
      // What the disk cannot read must not take its neighbours along.
      visit(part, whole ? frames : frames.first(log.read(span.position, frames)));
    }
    placed = placed.subspan(near.count);
  }
  return true;
}

// Copies a piece's data out of its frames, and appends what of it is damaged.
void unframe_piece(const RecordCodec& codec, const Placed& part, ByteView frames, ByteSpan out,
                   std::vector<Placed>& damaged) {
  std::vector<SectorRange> bad;
  codec.unframe(part.frames(), frames, part.piece.range, out, bad);
  for (const SectorRange& range : bad)
    damaged.push_back({{part.piece.version, range}, part.location.advanced(range.start - part.piece.range.start)});
}

}  // namespace

bool Store::has_head(VmId vm) const {
  const SharedLock lock(state_mutex_);
  const auto found = state_.vms.find(vm);
  return found != state_.vms.end() && found->second.head;
}

bool Store::wrote(const CheckpointId& id) const {
  const SharedLock lock(state_mutex_);
  return id.writer.machine == machine_ && id.writer.epoch > state_.born_at_epoch;
}

bool Store::is_dirty(VmId vm) const {
  const SharedLock lock(state_mutex_);
  const auto found = state_.vms.find(vm);
  return found != state_.vms.end() && found->second.dirty;
}

CheckpointPtr Store::current(VmId vm) const {
  const SharedLock lock(state_mutex_);
  const auto found = state_.vms.find(vm);
  if (found == state_.vms.end()) return nullptr;
  const VmState& state = found->second;
  return state.dirty ? std::make_shared<const Checkpoint>(*state.head) : state.pinned(kLatestPin);
}

CheckpointPtr Store::pinned(VmId vm, const std::string& name) const {
  const SharedLock lock(state_mutex_);
  const auto found = state_.vms.find(vm);
  return found == state_.vms.end() ? nullptr : found->second.pinned(name);
}

Pins Store::pins(VmId vm) const {
  const SharedLock lock(state_mutex_);
  const auto found = state_.vms.find(vm);
  return found == state_.vms.end() ? Pins() : found->second.pins;
}

std::vector<CheckpointPtr> Store::checkpoints(VmId vm) const {
  std::vector<CheckpointPtr> all;
  for (const auto& [name, checkpoint] : pins(vm)) all.push_back(checkpoint);
  return all;
}

ContentMap Store::content() const {
  const SharedLock lock(state_mutex_);
  return state_.content;
}

ContentMap Store::damaged() const {
  const SharedLock lock(state_mutex_);
  return state_.damaged;
}

std::vector<VmId> Store::vms() const {
  const SharedLock lock(state_mutex_);
  std::vector<VmId> ids;
  for (const auto& [id, state] : state_.vms) ids.push_back(id);
  return ids;
}

const Checkpoint& Store::head_of(VmId vm) const {
  const auto found = state_.vms.find(vm);
  if (found == state_.vms.end() || !found->second.head)
    throw Error(Failure::failed, "this run of the VM has ended", ESHUTDOWN);
  return *found->second.head;
}

const ExtentMap& Store::map_of(const View& view) const {
  return view.checkpoint ? view.checkpoint->map : head_of(view.vm).map;
}

Layout Store::head_layout(VmId vm) const {
  const SharedLock lock(state_mutex_);
  return head_of(vm).layout();
}

bool Store::locate(const View& view, SectorRange range, std::vector<Placed>& placed) const {
  const SharedLock lock(state_mutex_);
  return place(map_of(view), state_.content, range, placed);
}

std::vector<Placed> Store::locate(const std::vector<Piece>& pieces) const {
  const SharedLock lock(state_mutex_);
  std::vector<Placed> placed;
  for (const Piece& piece : pieces) place(piece, state_.content, placed);
  return placed;
}

// Where data fails because compaction has just moved it, nothing is set aside, and the next try finds it.
ReadResult Store::read(const View& view, SectorRange range, ByteSpan out, Blocking blocking) {
  thread_local std::vector<Placed> placed;
  while (true) {
    placed.clear();
    if (!locate(view, range, placed)) return ReadResult::absent;
    if (blocking == Blocking::cached_only && placed.size() > kMaxQuickReads && reads_for(placed) > kMaxQuickReads)
      return ReadResult::would_wait;

    std::vector<Placed> damaged;
    Sector next = range.start;
    const bool done = read_frames(log_, placed, blocking, [&](const Placed& part, ByteView frames) {
      clear_bytes(slice(out, range, {next, part.piece.range.start}));
      next = part.piece.range.end;
      unframe_piece(log_.codec(), part, frames, slice(out, range, part.piece.range), damaged);
    });
    if (!done || (blocking == Blocking::cached_only && !damaged.empty())) return ReadResult::would_wait;
    clear_bytes(slice(out, range, {next, range.end}));
    if (damaged.empty()) return ReadResult::done;
    set_aside(damaged);
  }
}

std::vector<Piece> Store::read_pieces(const std::vector<Piece>& wanted, Bytes& data) {
  for (const size_t data_start = data.size();; data.resize(data_start)) {
    std::vector<Piece> served;
    std::vector<Placed> damaged;
    read_frames(log_, locate(wanted), Blocking::wait, [&](const Placed& part, ByteView frames) {
      data.resize(data.size() + part.piece.range.bytes());
      unframe_piece(log_.codec(), part, frames, ByteSpan(data).last(part.piece.range.bytes()), damaged);
      append_piece(served, part.piece);
    });
    if (damaged.empty()) return served;
    set_aside(damaged);
  }
}

std::vector<Piece> Store::check(const std::vector<Piece>& pieces) {
  std::vector<Placed> damaged;
  Bytes data;
  read_frames(log_, locate(pieces), Blocking::wait, [&](const Placed& part, ByteView frames) {
    data.resize(part.piece.range.bytes());
    unframe_piece(log_.codec(), part, frames, data, damaged);
  });
  return damaged.empty() ? std::vector<Piece>() : set_aside(damaged);
}

std::vector<Extent> Store::extents(const View& view, SectorRange range, size_t limit) const {
  std::vector<Extent> found;
  Sector next = range.start;
  const SharedLock lock(state_mutex_);
  map_of(view).visit(range, [&](const Extent& extent) {
    if (extent.range.start > next) found.push_back({{}, {next, extent.range.start}, {}});
    found.push_back(extent);
    next = extent.range.end;
    return found.size() < limit;
  });
  if (found.size() < limit && next < range.end) found.push_back({{}, {next, range.end}, {}});
  return found;
}

std::vector<Piece> Store::absent(const View& view, SectorRange range, size_t limit) const {
  std::vector<Piece> pieces;
  // In steps, so that a look at a whole disk holds up no write.
  constexpr size_t kExtentsPerStep = 1024;
  while (!range.empty() && pieces.size() < limit) {
    const SharedLock lock(state_mutex_);
    const SectorRange rest = std::exchange(range, {});
    size_t seen = 0;
    map_of(view).visit(rest, [&](const Extent& extent) {
      state_mutex_.assert_held();
      if (has_data(extent.value)) {
        state_.content.visit_gaps(extent.range, extent.value, [&](SectorRange gap) {
          append_piece(pieces, {extent.value, gap});
        });
      }
      if (++seen < kExtentsPerStep && pieces.size() < limit) return true;
      range = {extent.range.end, rest.end};
      return false;
    });
  }
  return pieces;
}

std::vector<Piece> Store::absent(const std::vector<Piece>& pieces) const {
  std::vector<Piece> missing;
  for (const Piece& piece : pieces) {
    const SharedLock lock(state_mutex_);
    state_.content.visit_gaps(piece.range, piece.version, [&](SectorRange gap) {
      append_piece(missing, {piece.version, gap});
    });
  }
  return missing;
}

}  // namespace vmroam
