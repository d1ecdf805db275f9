// The CPU that every machine of the fleet can give a guest.
//
// Features are intersected by name, so one that some libvirt does not know drops out, whichever machine chooses.
#pragma once

#include "agent/hypervisor/abilities.hpp"

namespace vmroam {

// Another machine of the fleet.
struct FleetHost {
  std::string name;
  HostProfile profile;

  bool operator==(const FleetHost&) const = default;
};

struct FleetCpu {
  std::string model;  // "" if libvirt does not say what this machine has
  std::string vendor_id;
  std::set<std::string> features;            // all that the machines share
  std::set<std::string> added_features;      // those of them that the model lacks
  std::vector<std::string> left_out;         // for each machine that does not count, a sentence that says why
  std::vector<std::string> of_other_vendor;  // the names of machines
};

// For a guest that runs under KVM, or for one that is emulated.
FleetCpu choose_fleet_cpu(bool kvm, const HostAbilities& here, const std::vector<FleetHost>& others,
                          const ModelFeatures& features_of);

// What a processor of this vendor, like "Intel", answers to CPUID; or "".
std::string vendor_id_of(const std::string& vendor);

// What the user must know about moving a guest between this machine and those, whose processors are of another vendor.
std::string other_vendor_warning(const std::vector<std::string>& machines);

}  // namespace vmroam
