// The interface between replication and one kind of place that holds blocks. PeerSource is the one for other agents,
// and VaultSource that for vaults. A source lives on the loop. docs/architecture.md says how to add one, and what then
// uses it.
//
// One source may stand for several holders. A holder that is no machine takes a random MachineId, as a machine does,
// and says what it holds with a Report. Of that, `latest` names its newest map, and `complete` its newest checkpoint of
// which it has all blocks; the other fields may stay empty. A Report that is returned must last to the end of the
// loop's task.
#pragma once

#include "common/link/map_exchange.hpp"
#include "policies/schedule.hpp"

namespace vmroam {

// How soon fetched blocks are needed. The values are those of Fetch in messages.proto.
enum class Priority { miss, ahead, background };

// Whether to leave out blocks whose contents are here already. That costs a round trip, which a miss cannot spare.
enum class Deduplication { off, on };

// What the way to one holder is like.
struct HolderLink {
  LinkKind kind = LinkKind::wan;
  Duration round_trip{};
  uint64_t limit_bytes_per_second = 0;  // It holds for background data; 0 means none.

  // Returns whether a request of this priority may queue for so long that a reader should not wait for it.
  bool is_slow(Priority priority) const {
    return priority == Priority::background && (kind != LinkKind::lan || limit_bytes_per_second != 0);
  }
};

// A place that may hold blocks, other than this machine.
struct Holder {
  MachineId id = MachineId::none;
  std::string name;  // It is for messages.
  bool is_in_reach = false;
};

struct FetchRequest {
  MachineId holder = MachineId::none;
  std::vector<Piece> pieces;
  Priority priority = Priority::miss;
  Deduplication deduplication = Deduplication::off;
};

struct FetchResult {
  std::vector<Piece> stored;  // These parts of the request are now in the store.
  // The request was never sent, or its connection broke. So the holder may well have the rest.
  bool was_interrupted = false;
  Outcome store_error;               // This says why sound data could not be written here.
  std::vector<Piece> also_stored{};  // These were not asked for, and were needed on the way.
};

class BlockSource {
 public:
  using Done = std::function<void(const FetchResult&)>;

  // It gets why the holder has promised nothing, or what the holder lacks of the checkpoint, if it has said so.
  using Kept = std::function<void(const Outcome& error, const std::optional<std::vector<Piece>>& missing)>;

  virtual ~BlockSource() = default;

  // Returns whether the holder is one of this source's.
  virtual bool has_holder(MachineId holder) const = 0;
  // Returns its holders of blocks, whether they are in reach or not.
  virtual std::vector<Holder> holders() const = 0;
  // Returns what its holders are known to have of the VM, whether they are in reach or not.
  virtual std::vector<const Report*> reports(VmId vm) const = 0;
  // Returns the holders that can be asked now.
  virtual std::vector<Neighbour> holders_in_reach(VmId vm) const = 0;
  // Returns the holders that have proved, at `since` or later, that they are in reach.
  virtual std::vector<MachineId> holders_heard_since(Instant since) const = 0;
  // Returns the report of a holder in reach that has the newest map of the main history, or null unless that is newer
  // than `have`.
  virtual const Report* newest_map(VmId vm, const Mark& have) const = 0;
  // Returns what the way to a holder is like now.
  virtual HolderLink link_to(MachineId holder) const = 0;
  // Returns whether a holder is known to have all of a checkpoint that its report need not name, such as a backup.
  virtual bool has_all_of(MachineId /*holder*/, VmId /*vm*/, const CheckpointId& /*checkpoint*/) const { return false; }

  // Puts what the holder has of exactly these versions into the store, with Store::fill(). It must have checked that
  // data, and must offload what may block. It calls `done` once, later, and also when the holder stays silent.
  virtual void fetch(const FetchRequest& request, Done done) = 0;
  // Gets a checkpoint's map from the holder, as MapExchange::fetch() describes.
  virtual void fetch_map(MachineId holder, VmId vm, MapPurpose purpose, std::vector<CheckpointPtr> bases,
                         MapExchange::Done done, const CheckpointId& wanted) = 0;
  // Has the holder keep what it has of a checkpoint that a takeover is to begin from, and that this machine's report
  // names as a view. It calls `done` once, later.
  virtual void keep(MachineId holder, VmId vm, const CheckpointId& checkpoint, Kept done) = 0;

  // Fire it when a holder has come into reach or has gone, or its link has changed, or a report that is not in the
  // catalog.
  Signal<> changed;
  // Fire it when the connection to a holder has begun or ended, so that what it refused before says nothing any more.
  Signal<MachineId> reconnected;
};

}  // namespace vmroam
