// What the log adds up to. Running and replaying change it through the same functions. Copies are cheap. It has no
// lock.
#pragma once

#include <map>
#include <optional>

#include "agent/store/record.hpp"

namespace vmroam {

namespace stored {
class Change;
}

// The pin that a head is opened on, and that each cut moves.
inline const std::string kLatestPin = "latest";
// This pin, and those whose names end so, say that all of their checkpoint's data is here.
inline const std::string kCompletePin = "complete";
inline const std::string kWholeSuffix = "/whole";

// Where the data of each version lies. It serves all VMs, so clones share it.
using ContentMap = RangeMap<Location, Version>;
using Pins = std::map<std::string, CheckpointPtr>;

struct VmState {
  // The checkpoint in the making: its id is the version of what is written now.
  std::optional<Checkpoint> head;
  bool dirty = false;  // The head has changed since the last cut.
  Pins pins;

  // Returns the checkpoint of a pin, or null.
  CheckpointPtr pinned(const std::string& name) const;
};

struct StoreState {
  ContentMap content;
  // Data that has failed its checksums. It counts as absent, and stays in case it can be read another day.
  ContentMap damaged;
  std::map<VmId, VmState> vms;
  uint32_t born_at_epoch = 0;  // Epochs up to this one were an earlier store's.
  uint32_t last_epoch = 0;
  // It counts the changes to the maps since this process began. Each takes memory until the index is saved, and time to
  // replay.
  uint64_t edits = 0;
  // A replay has come so far in the records of one pin.
  std::optional<Checkpoint> pin_draft;
  uint32_t pin_parts = 0;

  // Applies any record of the log, through the functions below. `location` is that of its blocks, and `data` its
  // payload if it has none.
  void replay(const RecordHeader& header, const Location& location, ByteView data);

  // Applies a write, zero or fill record.
  void apply_blocks(const RecordHeader& header, const Location& location);
  // Opens a head on the VM's latest checkpoint, if it has one.
  void open(VmId vm, const CheckpointId& id, Manifest manifest);
  // Replaces the head's manifest, and zeroes the sectors that its volumes give up.
  void amend(VmId vm, Manifest manifest);
  // Pins the head as the latest checkpoint if it is dirty, and closes it if asked to.
  void cut(VmId vm, WallTime time, bool close);
  // Gives the head, and all that was written to it since the last cut, a new version.
  void rename_head(VmId vm, const CheckpointId& id);
  // Moves pieces from `content` to `damaged`.
  void set_aside(const std::vector<Piece>& pieces);
  // Sets a pin. A null checkpoint unpins.
  void pin(VmId vm, const std::string& name, CheckpointPtr checkpoint);

  // These return a VM's state, and throw unless it has an open head.
  VmState& writable(VmId vm);
  const VmState& writable(VmId vm) const;
  // Returns the pinned checkpoint, of any VM, that `checkpoint` differs least from, or null if it builds on none.
  CheckpointPtr nearest_ancestor(const Checkpoint& checkpoint) const;
  // Returns the checkpoint with this id if any VM pins it, or null.
  CheckpointPtr find_pinned(const CheckpointId& id) const;

 private:
  void replay_pin(VmId vm, const stored::Change& change);
};

}  // namespace vmroam
