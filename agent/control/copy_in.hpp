// Copying other programs' disks into a VM, for `import` and `disk add`.
#pragma once

#include "agent/control/call.hpp"
#include "agent/importing/sources.hpp"

namespace vmroam {

// Calls `work` with an empty set of sources. Whatever it unpacks is gone when it returns, and is named in its errors as
// the user knows it.
void with_sources(Call& call, const std::function<void(Sources&)>& work);

// Adds the image that the argument "image" names. If only root may read it, libvirt is asked to.
void add_image(Call& call, Sources& sources);

// Returns the libvirt that the argument "from" names, or else ours.
Origin origin_of(Call& call);

// Writes each disk into its volume of the VM's open head, and calls `check` before each piece.
void copy_in(
    Call& call, VmId vm, const std::vector<Volume>& volumes, const std::vector<SourceDisk>& disks,
    const Task& check = [] {});

}  // namespace vmroam
