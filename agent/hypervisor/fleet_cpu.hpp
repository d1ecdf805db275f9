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
  std::string model;  // It is "" if libvirt does not say what this machine has.
  std::string vendor_id;
  std::set<std::string> features;            // All the machines have these.
  std::set<std::string> added_features;      // The model lacks these of them.
  std::vector<std::string> left_out;         // Each sentence says why a machine does not count.
  std::vector<std::string> of_other_vendor;  // These are the names of machines.
};

// Chooses the CPU for a guest that runs under KVM or, without `kvm`, for one that is emulated.
FleetCpu choose_fleet_cpu(bool kvm, const HostAbilities& here, const std::vector<FleetHost>& others,
                          const ModelFeatures& features_of);

// Returns what a processor of this vendor, like "Intel", answers to CPUID, or "" for an unknown vendor.
std::string vendor_id_of(const std::string& vendor);

// Returns what the user must know about moving a guest between this machine and those, whose processors are of another
// vendor.
std::string other_vendor_warning(const std::vector<std::string>& machines);

}  // namespace vmroam
