// What the log adds up to. Running and replaying change it through the same functions. Copies are cheap.
#pragma once

#include <map>
#include <optional>

#include "agent/store/record.hpp"

namespace vmroam {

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
  bool dirty = false;
  Pins pins;

  CheckpointPtr pinned(const std::string& name) const;
};

struct StoreState {
  ContentMap content;
  // Data that has failed its checksums. It counts as absent, and stays in case it can be read another day.
  ContentMap damaged;
  std::map<VmId, VmState> vms;
  uint32_t born_at_epoch = 0;  // those up to it were an earlier store's
  uint32_t last_epoch = 0;

  // Any record of the log.
  void replay(const RecordHeader& header, const Location& location, ByteView data);

  void apply_blocks(const RecordHeader& header, const Location& location);
  void open(VmId vm, const CheckpointId& id, Manifest manifest);
  void amend(VmId vm, Manifest manifest);
  void cut(VmId vm, WallTime time, bool close);
  void rename_head(VmId vm, const CheckpointId& id);
  void set_aside(const std::vector<Piece>& pieces);
  // Null unpins.
  void pin(VmId vm, const std::string& name, CheckpointPtr checkpoint);

  // Throws unless it has an open head.
  VmState& writable(VmId vm);
  const VmState& writable(VmId vm) const;
  // The pinned checkpoint, of any VM, that `checkpoint` differs least from, if it builds on any.
  CheckpointPtr nearest_ancestor(const Checkpoint& checkpoint) const;
  CheckpointPtr find_pinned(const CheckpointId& id) const;
};

}  // namespace vmroam
