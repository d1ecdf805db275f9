// The VMs that this machine is writing, or is about to. It lives on the loop.
//
// A run is one stretch of a guest, or of an attachment. It has export names of its own, which outlast a restart of the
// agent and are refused for good once it ends, so that a forgotten QEMU can never meet a newer disk.
#pragma once

#include "agent/nbd/exports.hpp"
#include "agent/replication/vm_disk.hpp"

namespace vmroam {

enum class RunKind { attached, guest };

// Where a guest is in a suspend, a restore or a live switch. Each is durable before what it describes begins, so that
// an agent that was killed can finish or undo that. The values are stored.
enum class Phase : uint32_t {
  settled = 0,
  saving = 1,     // its memory is going into the head
  leaving = 2,    // its memory is going to `peer`, who may ask for the disk; or has, and may yet hand it back
  staying = 3,    // it is not leaving after all, and may need resuming
  arriving = 4,   // QEMU is loading memory, over a fixed checkpoint; nothing depends on it yet
  asking = 5,     // QEMU has all of it, and `peer` may have given us the disk
  arrived = 6,    // it is ours, may have run, and may need resuming
  relinking = 7,  // its network links may be down
};

// A guest's phase, with what is needed to finish or undo it.
struct Transition {
  Phase phase = Phase::settled;
  bool was_running = false;
  MachineId peer = MachineId::none;
  uint64_t switch_id = 0;
  TermRank from;  // the source's term
};

class ArrivingDisk;

// One stretch of a guest or of an attachment.
struct Run {
  RunKind kind = RunKind::attached;
  std::string group;
  Transition transition;
  std::vector<std::shared_ptr<VmDisk>> disks;  // none unless the head is open
  std::map<std::string, std::shared_ptr<ArrivingDisk>> arriving_disks;
  TermRank term{};  // under which it has the head
  bool ends_with_agent = false;
};

// Returns a new random name for a run's exports.
std::string new_export_group(Loop& loop, const Catalog& catalog, VmId vm);
// Returns the name under which NBD clients ask for one disk of a run.
std::string export_name(const std::string& group, const std::string& disk);

class Runs {
 public:
  static constexpr const char* kSchema = "CREATE TABLE runs (vm INTEGER PRIMARY KEY, record BLOB NOT NULL);";

  // Takes up the runs that the last agent left.
  Runs(Loop& loop, RecordDatabase& database, Catalog& catalog, Store& store, Replication& replication,
       nbd::Exports& exports);

  // Returns the VM's run on this machine, or null.
  const Run* find(VmId vm) const;
  // Returns the VMs that have a run of that kind.
  std::vector<VmId> vms(RunKind kind) const;
  // Returns whether a guest exists, or a client is connected.
  bool is_in_use(VmId vm) const;
  // Returns what the VM is doing on that machine. Here it has stopped as soon as its run ends; peers hear a checkpoint
  // later.
  Activity activity_on(MachineId machine, VmId vm) const;

  // Begins a run, opens the VM's head and serves its disks. Saved memory is given up. This machine must be the current
  // primary, and have no run of the VM.
  const Run& begin(VmId vm, RunKind kind, std::string group = {});
  // Does the same for an attachment through which only the agent writes. The next agent ends it.
  const Run& begin_own(VmId vm);
  // Begins the run of a guest whose memory is yet to be loaded. Its disks show `checkpoint`, and take no writes until
  // give_head().
  const Run& begin_arrival(VmId vm, const Transition& transition, const CheckpointPtr& checkpoint);
  // Gives a guest that is arriving, or was leaving, the head. This machine must be the current primary.
  void give_head(VmId vm, Phase phase);
  // These two make a guest's new phase durable, and tell the fleet. They throw if its run has ended.
  void set_transition(VmId vm, const Transition& transition);
  void set_phase(VmId vm, Phase phase);
  // Tells the fleet whether a settled guest is running or paused.
  void set_activity(VmId vm, Activity activity);

  // Takes the run's disks away from any client.
  void cut_off(VmId vm);
  // Ends the VM's run, and puts all that was acknowledged into the latest checkpoint. If it throws, it is tried again
  // until it works.
  void end(VmId vm);
  // Makes way for another writer, or throws: ends a run that is not in use, or cuts off the guest of that live switch.
  void vacate(VmId vm, uint64_t switch_id = 0);

  // Changes the layout in a checkpoint of its own, or in the head of a settled run. As for begin(), we must be primary.
  void change_layout(VmId vm, const std::function<void(Layout&)>& change);

 private:
  Run& add(VmId vm, Run run);
  const Run& add_and_serve(VmId vm, Run wanted);
  void save(VmId vm, const Run& run);
  bool is_current_primary(VmId vm) const;
  bool may_write(VmId vm, const Run& run) const;
  void serve(VmId vm, Run& run);
  void end_overruled(VmId vm);
  void forget(VmId vm);
  void announce(VmId vm, const Run& run);

  Loop& loop_;
  RecordDatabase& database_;
  Catalog& catalog_;
  Store& store_;
  Replication& replication_;
  nbd::Exports& exports_;
  std::map<VmId, Run> runs_;
  std::set<VmId> ending_;  // there was no room to record that they have ended
  Timer timer_;
};

}  // namespace vmroam
