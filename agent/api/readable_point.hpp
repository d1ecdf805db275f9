// Choosing a checkpoint and a disk, for the commands that read one.
#pragma once

#include "agent/control/call.hpp"

namespace vmroam {

// The one that the argument "disk" names, or else the first.
const Volume& chosen_disk(Call& call, const Layout& layout);

// Asks the user if the VM is suspended, and returns whether it did. If not, check again once the VM is ours.
bool confirm_losing_memory(Call& call, VmId vm);
void require_no_memory(Core& core, VmId vm);

// Has the primary make the change, and returns when the machines in reach know of it.
void amend(Call& call, VmId vm, const wire::Amend& change);

// Has the primary make a checkpoint of all that is written so far, and returns when its map, or a newer one, is here.
Mark freshen(Call& call, VmId vm);

// Says so if work is missing from its disks. It may be null.
void tell_of_diverted(Call& call, const CheckpointPtr& checkpoint);

CheckpointPtr fresh_checkpoint(Call& call, VmId vm);
// With what has been changed in this machine's libvirt.
std::string fresh_definition(Call& call, VmId vm);

// A checkpoint whose blocks are all in reach, and are kept for as long as this lives.
class ReadablePoint {
 public:
  // A snapshot, a branch or an automatic checkpoint. With no name the newest that there is, or, if that is out of
  // reach, the newest that is not; caveat() then says so. Unless it is to `insist`, it does not mind what is out of
  // reach.
  ReadablePoint(Call& call, VmId vm, const std::string& name, bool insist = true);
  ReadablePoint(const ReadablePoint&) = delete;
  ReadablePoint& operator=(const ReadablePoint&) = delete;
  ~ReadablePoint() { release(); }

  const CheckpointPtr& checkpoint() const { return checkpoint_; }
  const std::string& caveat() const { return caveat_; }
  // True if a newer checkpoint is known to exist.
  bool is_outdated() const { return outdated_; }

 private:
  void take_named(const std::string& name);
  void take_newest();
  Outcome try_pin(const CheckpointPtr& checkpoint);
  CheckpointPtr fetch_map(MachineId peer, const CheckpointId& label = {});
  void release();

  Call& call_;
  const VmId vm_;
  const bool insist_;
  CheckpointPtr checkpoint_;
  std::string pin_;
  std::string caveat_;
  bool outdated_ = false;
};

}  // namespace vmroam
