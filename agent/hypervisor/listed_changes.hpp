// Finds what somebody has changed in a VM's listed domain, as virt-manager and virsh do, and makes the same change in
// its definition. Whatever was only put into that domain for this machine stays out.
#pragma once

#include "agent/hypervisor/unreplicated_writes.hpp"

namespace vmroam {

struct ListedChanges {
  std::string definition;
  Diversions diversions;
  std::vector<std::string> refusals;  // These sentences say what cannot be taken.
};

// Makes in `definition` the changes from `before` to `after`, which are the listed domain as libvirt prints it. Taking
// the same changes twice is harmless.
ListedChanges take_listed_changes(const std::string& vm_name, const std::string& definition, const std::string& before,
                                  const std::string& after);

// Returns whether two listed domains differ. Their names, and what title_for() adds, do not count.
bool are_listings_different(const std::string& before, const std::string& after);

struct Title {
  std::string text;
  bool is_current = false;  // The domain has it already.
};
// Returns the title that a listed domain should have, which we last listed as `old_name`. `host` is the other machine
// that runs the VM, or "".
Title title_for(const std::string& listed, const std::string& old_name, const std::string& host, bool is_in_reach);

}  // namespace vmroam
