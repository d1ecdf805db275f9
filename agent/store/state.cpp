#include "agent/store/state.hpp"

#include "agent/store/stored.pb.h"
#include "common/wire/codec.hpp"

namespace vmroam {

CheckpointPtr VmState::pinned(const std::string& name) const {
  const auto found = pins.find(name);
  return found == pins.end() ? nullptr : found->second;
}

VmState& StoreState::writable(VmId vm) { return const_cast<VmState&>(std::as_const(*this).writable(vm)); }

const VmState& StoreState::writable(VmId vm) const {
  const auto found = vms.find(vm);
  if (found == vms.end() || !found->second.head)
    throw Error(Failure::failed, "this machine may not write this VM now", ESHUTDOWN);
  return found->second;
}

void StoreState::apply_blocks(const RecordHeader& header, const Location& location) {
  ++edits;
  if (header.type != RecordType::fill) {
    VmState& vm = writable(header.vm);
    vm.head->map.assign(header.range, header.version);
    vm.dirty = true;
  }
  if (header.has_blocks()) content.assign(header.range, location, header.version);
  if (header.has_blocks() && !damaged.empty()) damaged.erase(header.range, header.version);
}

void StoreState::set_aside(const std::vector<Piece>& pieces) {
  for (const Piece& piece : pieces) {
    content.visit(piece.range, piece.version,
                  [&](const ContentMap::Entry& entry) { damaged.assign(entry.range, entry.value, entry.space); });
    content.erase(piece.range, piece.version);
  }
}

void StoreState::rename_head(VmId vm, const CheckpointId& id) {
  VmState& state = writable(vm);
  const Version old = std::exchange(state.head->id, id);
  ExtentMap(state.head->map).visit_newer(old.sequence - 1, kEverywhere, [&](const Extent& extent) {
    if (extent.value == old) state.head->map.assign(extent.range, id);
  });
  for (ContentMap* map : {&content, &damaged}) {
    ContentMap(*map).visit(kEverywhere, old,
                           [&](const ContentMap::Entry& entry) { map->assign(entry.range, entry.value, id); });
    map->erase(kEverywhere, old);
  }
  if (const CheckpointPtr latest = state.pinned(kLatestPin); latest && latest->id.writer == old.writer) {
    Manifest manifest = *state.head->manifest;
    manifest.add_ancestor(latest->id, {});
    state.head->manifest = std::make_shared<const Manifest>(std::move(manifest));
  }
  last_epoch = std::max(last_epoch, id.writer.epoch);
}

void StoreState::open(VmId vm, const CheckpointId& id, Manifest manifest) {
  VmState& state = vms[vm];
  const CheckpointPtr latest = state.pinned(kLatestPin);
  state.dirty = !latest || latest->layout() != manifest.layout;
  state.head = {id, {}, std::make_shared<const Manifest>(std::move(manifest)), latest ? latest->map : ExtentMap()};
  last_epoch = std::max(last_epoch, id.writer.epoch);
}

void StoreState::amend(VmId vm, Manifest manifest) {
  VmState& state = writable(vm);
  // A volume that goes or shrinks leaves nothing behind for the next one in its slot to show.
  for (const Volume& old : state.head->layout().volumes) {
    const Volume* kept = manifest.layout.find(old.name);
    const Sector from = kept != nullptr && kept->slot == old.slot ? kept->range().end : old.range().start;
    state.head->map.assign({from, old.range().end}, zeroes_at(state.head->id.sequence));
  }
  state.head->manifest = std::make_shared<const Manifest>(std::move(manifest));
  state.dirty = true;
}

void StoreState::cut(VmId vm, WallTime time, bool close) {
  VmState& state = writable(vm);
  if (std::exchange(state.dirty, false)) {
    state.head->time = time;
    state.pins[kLatestPin] = std::make_shared<const Checkpoint>(*state.head);
    ++state.head->id.sequence;
  }
  if (close) state.head.reset();
}

void StoreState::pin(VmId vm, const std::string& name, CheckpointPtr checkpoint) {
  if (checkpoint) {
    vms[vm].pins[name] = std::move(checkpoint);
  } else if (const auto found = vms.find(vm); found != vms.end()) {
    found->second.pins.erase(name);
  }
}

CheckpointPtr StoreState::nearest_ancestor(const Checkpoint& checkpoint) const {
  CheckpointPtr best;
  for (const auto& [id, vm] : vms) {
    for (const auto& [name, pinned] : vm.pins) {
      if ((!best || pinned->id.sequence > best->id.sequence) && checkpoint.builds_on(pinned->id)) best = pinned;
    }
  }
  return best;
}

CheckpointPtr StoreState::find_pinned(const CheckpointId& id) const {
  for (const auto& [vm_id, vm] : vms) {
    for (const auto& [name, pinned] : vm.pins) {
      if (pinned->id == id) return pinned;
    }
  }
  return nullptr;
}

void StoreState::replay_pin(VmId vm, const stored::Change& change) {
  const stored::Change::Pin& record = change.pin();
  const wire::CheckpointDelta& delta = record.checkpoint();
  std::optional<Checkpoint> draft = std::exchange(pin_draft, std::nullopt);
  CheckpointPtr checkpoint = find_pinned(decode(delta.base()));
  if (record.has_checkpoint() && (!checkpoint || checkpoint->id != decode(delta.id()))) {
    if (record.part() == 0) {
      draft = decode_head(delta, checkpoint.get());
    } else if (!draft || record.part() != pin_parts || draft->id != decode(delta.id())) {
      fail("the log lacks a part of a checkpoint's map");
    }
    edits += apply_difference(delta, *draft);
    pin_parts = record.part() + 1;
    if (record.has_more()) return pin_draft.swap(draft);
    checkpoint = std::make_shared<const Checkpoint>(std::move(*draft));
  }
  if (record.is_new()) last_epoch = std::max(last_epoch, delta.id().epoch());
  pin(vm, record.name(), checkpoint);
}

void StoreState::replay(const RecordHeader& header, const Location& location, ByteView data) {
  if (header.has_blocks() || header.type == RecordType::zero) return apply_blocks(header, location);
  if (header.type != RecordType::change) return;

  const auto change = parse<stored::Change>(text_of(data), "a record of the log");
  if (change.has_open()) {
    open(header.vm, decode(change.open().id()), decode(change.open().manifest()));
  } else if (change.has_amend()) {
    amend(header.vm, decode(change.amend()));
  } else if (change.has_cut()) {
    cut(header.vm, WallTime(std::chrono::milliseconds(change.cut().time_ms())), change.cut().close());
  } else if (change.has_drop()) {
    vms.erase(header.vm);
  } else if (change.has_set_aside()) {
    set_aside(decode(change.set_aside()));
  } else if (change.has_rename_head()) {
    rename_head(header.vm, decode(change.rename_head()));
  } else if (change.has_pin()) {
    replay_pin(header.vm, change);
  } else {
    fail("the log holds a change that this vmroam does not know");
  }
}

}  // namespace vmroam
