// Replication of all VMs on this machine. It lives on the loop.
#pragma once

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
};

// Returns whether these pins, of a VM that the catalog does not know, are what an interrupted import has left. Any
// other unknown VM must stay: the catalog may be an old copy, and learn of it again.
bool is_unfinished_import(const Pins& pins, MachineId self);

class Replication {
 public:
  // Drops unfinished imports, and starts to replicate every VM of the catalog, now and later.
  explicit Replication(const Services& services);

  // Returns a VM's state machines, or null. They exist while the catalog has the VM, or it was deleted and is still
  // being written here.
  ReplicatedVm* find(VmId vm);
  // Returns a VM's state machines, and throws if there are none.
  ReplicatedVm& at(VmId vm);
  // Soon ends the replication of the VMs that were deleted and are no longer written, and updates the pins for peers.
  void clean_up_soon() { clean_up_timer_.soon(); }

  // Notes pieces that Store::reread_damaged() has taken back.
  void note_recovered(const std::vector<Piece>& pieces);

  // Adds a VM to the catalog, with this machine as its primary. Its first checkpoint must be durable in the store.
  void introduce(VmId vm, const std::string& name, const std::map<LabelId, Label>& labels = {});
  // Returns whether each member in reach has the map of `mark`, or a newer one.
  bool is_known_in_reach(VmId vm, const Mark& mark) const;
  // Returns whether `machine` has reported all of `goal`, and of each snapshot and branch that a machine in reach has
  // whole, or that this machine has yet to look at.
  bool has_all(VmId vm, MachineId machine, const Mark& goal) const;
  // If some of what we lack is on no machine in reach, returns an error that names those that have it. What is lost for
  // good is no obstacle. A machine counts as in reach only if it has answered a ping sent at `since` or later, or is
  // `asked`, whose answer will show.
  Outcome out_of_reach(VmId vm, const MissingBlocks& missing_blocks, Instant since = {},
                       MachineId asked = MachineId::none) const;

  // Returns the parts of `missing`, which is of `checkpoint`, that are lost for good, as lost_blocks.hpp describes.
  std::vector<Piece> lost(VmId vm, const Checkpoint& checkpoint, const ExtentMap& missing,
                          const std::vector<MachineId>& ignored = {}) const;
  // Returns the durable checkpoint whose map a peer gets if it asks for this purpose, or null.
  CheckpointPtr map_to_offer(VmId vm, MapPurpose purpose, const CheckpointId& wanted);

  // Fires when a VM's replica has changed.
  Signal<VmId> changed;
  // Fires when a deleted VM is no longer replicated. Its pins are still in the store.
  Signal<> ended;
  // Fires when another machine asks this one to catch up.
  Signal<MachineId> sync_asked;

 private:
  void follow_catalog(const RecordKey& key);
  void wake(ReplicatedVm& vm);
  void note_arrival(const std::vector<Piece>& pieces);
  void note_damage(const std::vector<Piece>& pieces);
  void drop_deleted();
  void serve_requests(Mesh& mesh);

  const Services services_;
  std::map<VmId, std::unique_ptr<ReplicatedVm>> vms_;
  std::map<std::pair<VmId, MachineId>, std::vector<CheckpointId>> pinned_views_;
  std::set<MachineId> fetching_to_keep_;
  const std::shared_ptr<char> interest_ = std::make_shared<char>();
  Timer clean_up_timer_;
};

}  // namespace vmroam
