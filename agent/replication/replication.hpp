// Replication of all VMs on this machine. It lives on the loop.
#pragma once

#include "agent/replication/block_server.hpp"
#include "agent/replication/history.hpp"
#include "agent/replication/labels.hpp"
#include "agent/replication/misses.hpp"
#include "agent/replication/protection.hpp"
#include "agent/replication/puller.hpp"

namespace vmroam {

// The state machines of one VM.
struct ReplicatedVm {
  ReplicatedVm(const Services& services, VmId vm)
      : replica(services, vm),
        usage(services, replica),
        puller(services, replica, usage),
        misses(services, replica),
        protection(services, replica),
        labels(services, replica, puller),
        history(services, replica) {}

  Replica replica;
  UsageLog usage;
  Puller puller;
  Misses misses;
  Protection protection;
  Labels labels;
  History history;
  PieceSet damaged;  // what reads, `verify` and the scrub have found so, and nobody could mend
};

class Replication {
 public:
  Replication(Loop& loop, const Config& config, Database& database, Catalog& catalog, Mesh& mesh, Store& store,
              HashIndex& hashes, const RetentionLimits& retention);

  // Null unless the catalog has it, or it was deleted while it is still being written here.
  ReplicatedVm* find(VmId vm);
  ReplicatedVm& at(VmId vm);
  // Drops the VMs that were deleted and are no longer written.
  void tidy() { tidy_alarm_.soon(); }

  // Fetches pieces again that are damaged here. What cannot be mended is remembered as damaged.
  void repair(VmId vm, const std::vector<Piece>& pieces, std::weak_ptr<void> interest, const Misses::Done& done);

  // Makes a VM of a first checkpoint that is durable in the store.
  void introduce(VmId vm, const std::string& name);
  // True if each member in reach has the map of `mark`, or a newer one.
  bool is_known_in_reach(VmId vm, const Mark& mark) const;
  // If no machine in reach has some of what we lack, an error that names those that do.
  // Only those count that have answered a ping sent at `since` or later, and `asked`, whose answer will show.
  Outcome out_of_reach(VmId vm, const Shortfall& shortfall, Instant since = {},
                       MachineId asked = MachineId::none) const;

  const Services& services() const { return services_; }
  Parcels& parcels() { return parcels_; }
  const BlockServer& server() const { return server_; }

  // A VM's replica has changed.
  Signal<VmId> changed;

 private:
  void follow_catalog(const RecordKey& key);
  void wake(ReplicatedVm& vm);
  void drop_deleted();
  void serve_requests(Mesh& mesh);

  Links links_;
  Parcels parcels_;
  BlockServer server_;
  Fetcher fetcher_;
  MapExchange maps_;
  const Services services_;
  std::map<VmId, std::unique_ptr<ReplicatedVm>> vms_;
  std::map<std::pair<VmId, MachineId>, std::vector<CheckpointId>> held_views_;
  std::set<MachineId> fetching_to_keep_;
  Alarm tidy_alarm_;
};

}  // namespace vmroam
