// Which machine writes a VM, and the runs of the guests here. core_api.hpp says how it may be used.
#pragma once

#include "agent/api/core_api.hpp"

namespace vmroam {

class RunApi : public CoreApi {
 public:
  explicit RunApi(const CoreApi& api) : CoreApi(api) {}

  struct GuestRun {
    CheckpointPtr checkpoint;  // which the run begins from
    bool restores = false;     // its saved memory is yet to be loaded; otherwise the guest boots
  };

  // Returns a copy of the VM's run on this machine, if it has one.
  std::optional<Run> run_of(VmId vm) const;
  // Returns the VMs that have a guest's run on this machine.
  std::vector<VmId> guests() const;
  // Returns the machine that is known to have the VM's guest, or none.
  MachineId host_of_guest(VmId vm) const;
  // Returns whether the VM is known to have stopped on `machine` within `timeout`.
  bool await_stopped(VmId vm, MachineId machine, Duration timeout, Reporter& reporter) const;
  // Returns when this machine has no guest any more, or at the deadline.
  void await_no_guests(Instant deadline) const;

  // Makes this machine the VM's primary.
  void take(VmId vm, const Handover::Conditions& conditions = {}) const;
  // Does the same wherever its blocks are, and throws if it is in use.
  void take_idle(VmId vm) const;
  // Makes this machine the primary, and keeps the others from taking the VM. Returns whether that was so already.
  bool reserve(VmId vm) const;
  // Undoes reserve(), given what that returned.
  void restore_reservation(VmId vm, bool was_reserved) const;
  // Throws if the VM is reserved for another machine.
  void require_unreserved(VmId vm) const;

  // Returns a name for the exports of a run that may begin later.
  std::string new_export_group(VmId vm) const;
  // Makes this machine the primary, and begins a guest's run, under the name `group` if that is not "". If it
  // `may_restore` and there is saved memory, the run is one for Transitions::restore(). Otherwise that memory is given
  // up, unless `check_boot` throws; it is called on the loop, with the layout that the guest would boot from.
  GuestRun begin_guest(VmId vm, bool may_restore, const std::function<void(const Layout&)>& check_boot,
                       const std::string& group = {}) const;
  // Tells the fleet whether a settled guest is running or paused.
  void set_activity(VmId vm, Activity activity) const;
  // True if another machine has taken the VM over, so that the guest here can write only a branch.
  bool is_overruled(VmId vm) const;
  // Makes the run's reads fail, which pauses the guest, rather than wait so long that it would give up on its disk.
  void limit_waits(VmId vm, const Run& run) const;
  // True until the blocks of the reads that have failed so are here.
  bool owes_blocks(VmId vm) const;
  // Takes the run's disks away from QEMU.
  void cut_off(VmId vm) const;
  // Ends the VM's run here, if it has one. Without `force`, it throws if that is in use.
  void end(VmId vm, bool force) const;

  // Returns the peers that the guest's memory may be sent to ahead of a switch: they have its disk, and could run it.
  std::vector<Neighbour> peers_to_warm(VmId vm) const;
  // True for as long as that may go on. A switch needs the link, and so do the last changes before a sleep.
  bool may_warm(VmId vm, MachineId peer) const;
  // Returns the vaults that its memory may be sent to now: buckets that have its disk, and could pass it on.
  std::vector<MachineId> vaults_to_warm(VmId vm) const;
};

}  // namespace vmroam
