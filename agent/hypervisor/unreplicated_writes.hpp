// Finds what a guest writes that vmroam does not serve, after somebody has changed its domain outside vmroam.
#pragma once

#include <cstdint>
#include <map>
#include <set>
#include <string>
#include <vector>

namespace vmroam {

// For some of a VM's own disks, the file that takes the guest's writes in their place.
using Diversions = std::map<std::string, std::string>;

struct UnreplicatedWrites {
  Diversions diversions;
  std::set<std::string> served;         // These disks are on our exports.
  std::vector<std::string> complaints;  // They give their remedies. With none, the guest can be saved and moved.
  std::vector<std::string> remarks{};   // They come from unreplicated_parts().
};

// Returns sentences about the files, other than disks, that a definition or a domain lets its guest write.
std::vector<std::string> unreplicated_parts(const std::string& xml);

// Looks through a running guest's XML. `disks` are the VM's own, and `run` is their export group. `virsh` is the start
// of a command for this libvirt.
UnreplicatedWrites unreplicated_writes_in(const std::string& guest_xml, const std::set<std::string>& disks,
                                          const std::string& run, const std::string& virsh);

// Returns the definition with a note of its diversions, so that every machine knows of them, also once the guest has
// stopped. A disk's note stays until the disk is seen to be served again, or the user gives those writes up. `sequence`
// is that of the VM's newest write.
std::string with_diversions(const std::string& definition, const UnreplicatedWrites& writes, const std::string& machine,
                            uint64_t sequence);
// Returns, for each noted disk, the `sequence` at which its diversion was first seen.
std::map<std::string, uint64_t> starts_of_diversions(const std::string& definition);
// Returns the definition without those notes.
std::string without_diversions(const std::string& definition);
// Returns sentences that say which work is missing from the disks and where it is, or "". If `machine` is given, they
// are only of the work that is there.
std::string describe_diversions(const std::string& definition, const std::string& machine = "");

}  // namespace vmroam
