// The interface between replication and one kind of place that holds blocks. PeerSource is the one for other agents.
// A source lives on the loop. To add one, implement this and give it to Fetcher::add_source() in agent/core.cpp.
//
// One source may stand for several holders. Each holder has an id that no machine has, unless it is that machine, and
// says what it holds with a Report, as a machine does.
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
  Outcome store_error;  // This says why sound data could not be written here.
};

class BlockSource {
 public:
  using Done = std::function<void(const FetchResult&)>;

  virtual ~BlockSource() = default;

  // Returns whether the holder is one of this source's.
  virtual bool has_holder(MachineId holder) const = 0;
  // Returns what its holders are known to have of the VM, whether they are in reach or not.
  virtual std::vector<const Report*> reports(VmId vm) const = 0;
  // Returns the holders that can be asked now.
  virtual std::vector<Neighbour> holders_in_reach(VmId vm) const = 0;
  // Returns the holders that have proved, at `since` or later, that they are in reach.
  virtual std::vector<MachineId> holders_heard_since(Instant since) const = 0;
  // Returns what the way to a holder is like now.
  virtual HolderLink link_to(MachineId holder) const = 0;

  // Puts into the store what the holder has of exactly these versions. It calls `done` once, later, and also when the
  // holder stays silent.
  virtual void fetch(const FetchRequest& request, Done done) = 0;
  // Gets a checkpoint's map from the holder, as MapExchange::fetch() describes.
  virtual void fetch_map(MachineId holder, VmId vm, MapPurpose purpose, std::vector<CheckpointPtr> bases,
                         MapExchange::Done done, const CheckpointId& wanted) = 0;

  // Fire it when a holder has come into reach or has gone, or its link has changed.
  Signal<> changed;
  // Fire it when the connection to a holder has begun or ended, so that what it refused before says nothing any more.
  Signal<MachineId> reconnected;
};

}  // namespace vmroam
