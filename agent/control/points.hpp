// What the commands share that read or change one checkpoint of a VM.
#pragma once

#include "agent/api/readable_point.hpp"
#include "agent/control/call.hpp"

namespace vmroam {

// Returns the disk that the argument "disk" names, or else the first.
const Volume& chosen_disk(Call& call, const Layout& layout);

// If the VM is suspended, asks whether its saved memory may go, and returns true. DiskApi takes that as
// `may_lose_memory`.
bool confirm_losing_memory(Call& call, VmId vm);

// Gives a notice if work is missing from the checkpoint's disks. It may be null.
void tell_of_diverted(Call& call, const CheckpointPtr& checkpoint);

// Returns the VM's newest definition, with what has been changed in this machine's libvirt.
std::string fresh_definition(Call& call, VmId vm);

// A ReadablePoint that has told the user of work that is missing from its disks.
struct ChosenPoint : ReadablePoint {
  ChosenPoint(Call& call, VmId vm, const std::string& name, bool insist = true)
      : ReadablePoint(call.api, vm, name, call, insist) {
    tell_of_diverted(call, checkpoint());
  }
};

}  // namespace vmroam
