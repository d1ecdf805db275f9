// All that looks at the store. store.cpp has the rest.
#include "agent/store/store.hpp"

namespace vmroam {

bool Store::has_head(VmId vm) const {
  const std::shared_lock lock(state_mutex_);
  const auto found = state_.vms.find(vm);
  return found != state_.vms.end() && found->second.head;
}

bool Store::is_dirty(VmId vm) const {
  const std::shared_lock lock(state_mutex_);
  const auto found = state_.vms.find(vm);
  return found != state_.vms.end() && found->second.dirty;
}

CheckpointPtr Store::current(VmId vm) const {
  const std::shared_lock lock(state_mutex_);
  const auto found = state_.vms.find(vm);
  if (found == state_.vms.end()) return nullptr;
  const VmState& state = found->second;
  return state.dirty ? std::make_shared<const Checkpoint>(*state.head) : state.pinned(kLatestPin);
}

CheckpointPtr Store::pinned(VmId vm, const std::string& name) const {
  const std::shared_lock lock(state_mutex_);
  const auto found = state_.vms.find(vm);
  return found == state_.vms.end() ? nullptr : found->second.pinned(name);
}

Pins Store::pins(VmId vm) const {
  const std::shared_lock lock(state_mutex_);
  const auto found = state_.vms.find(vm);
  return found == state_.vms.end() ? Pins() : found->second.pins;
}

ContentMap Store::content() const {
  const std::shared_lock lock(state_mutex_);
  return state_.content;
}

std::vector<VmId> Store::vms() const {
  const std::shared_lock lock(state_mutex_);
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
  const std::shared_lock lock(state_mutex_);
  return head_of(vm).layout();
}

bool Store::place(const View& view, SectorRange range, std::vector<Placed>& placed) const {
  const std::shared_lock lock(state_mutex_);
  bool whole = true;
  map_of(view).visit(range, [&](const Extent& extent) {
    if (!has_data(extent.value)) return true;
    Sector found = 0;
    state_.content.visit(extent.range, extent.value, [&](const ContentMap::Entry& entry) {
      placed.push_back({{entry.space, entry.range}, entry.value});
      found += entry.range.sectors();
    });
    return whole = found == extent.range.sectors();
  });
  return whole;
}

std::vector<Store::Placed> Store::place(const std::vector<Piece>& pieces) const {
  const std::shared_lock lock(state_mutex_);
  std::vector<Placed> placed;
  for (const Piece& piece : pieces) {
    state_.content.visit(piece.range, piece.version, [&](const ContentMap::Entry& entry) {
      placed.push_back({{entry.space, entry.range}, entry.value});
    });
  }
  return placed;
}

ReadResult Store::read(const View& view, SectorRange range, ByteSpan out, Patience patience) {
  thread_local std::vector<Placed> placed;
  ReadResult result;
  std::vector<Placed> failed;
  while (true) {
    placed.clear();
    if (!place(view, range, placed)) return {ReadResult::Status::absent, {}};
    if (result.status == ReadResult::Status::damaged && placed == failed) return result;

    result = {};
    Sector next = range.start;
    for (const Placed& part : placed) {
      clear_bytes(slice(out, range, {next, part.piece.range.start}));
      next = part.piece.range.end;
      std::vector<SectorRange> damaged;
      if (!log_.read(part.location, part.piece.range, slice(out, range, part.piece.range), patience, damaged)) {
        return {ReadResult::Status::would_wait, {}};
      }
      for (const SectorRange& bad : damaged) result.damaged.push_back({part.piece.version, bad});
    }
    clear_bytes(slice(out, range, {next, range.end}));
    if (result.damaged.empty()) return result;
    result.status = ReadResult::Status::damaged;
    failed = placed;
  }
}

std::vector<Piece> Store::read_pieces(const std::vector<Piece>& wanted, Bytes& data) {
  const size_t data_start = data.size();
  for (std::vector<Placed> placed = place(wanted);;) {
    std::vector<Piece> served;
    bool intact = true;
    data.resize(data_start);
    for (const Placed& part : placed) {
      const SectorRange range = part.piece.range;
      size_t kept = data.size();
      data.resize(kept + range.bytes());
      const ByteSpan read = ByteSpan(data).last(range.bytes());
      std::vector<SectorRange> damaged;
      log_.read(part.location, range, read, Patience::wait, damaged);
      intact = intact && damaged.empty();

      damaged.push_back({range.end, range.end});
      Sector next = range.start;
      for (const SectorRange& bad : damaged) {
        if (const SectorRange good{next, bad.start}; !good.empty()) {
          if (next != range.start) std::memmove(&data[kept], slice(read, range, good).data(), good.bytes());
          kept += good.bytes();
          append_piece(served, {part.piece.version, good});
        }
        next = bad.end;
      }
      data.resize(kept);
    }
    if (intact) return served;
    if (std::exchange(placed, place(wanted)) == placed) return served;
  }
}

std::vector<Extent> Store::extents(const View& view, SectorRange range, size_t limit) const {
  std::vector<Extent> found;
  Sector next = range.start;
  const std::shared_lock lock(state_mutex_);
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
    const std::shared_lock lock(state_mutex_);
    const SectorRange rest = std::exchange(range, {});
    size_t seen = 0;
    map_of(view).visit(rest, [&](const Extent& extent) {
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
    const std::shared_lock lock(state_mutex_);
    state_.content.visit_gaps(piece.range, piece.version, [&](SectorRange gap) {
      append_piece(missing, {piece.version, gap});
    });
  }
  return missing;
}

}  // namespace vmroam
