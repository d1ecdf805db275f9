// Where one VM's blocks are, copied off the loop so that the sums can be done without holding it up.
#pragma once

#include "agent/control/call.hpp"
#include "policies/holders.hpp"

namespace vmroam {

struct Whereabouts {
  VmRecord record;
  std::string name;
  MachineId self = MachineId::none;
  std::vector<Member> machines;
  std::map<MachineId, std::string> names;  // of removed machines too
  std::set<MachineId> reachable;
  std::vector<Report> reports;
  CheckpointPtr current;  // with what is not yet cut; null if we have no map
  ExtentMap lacking;      // of `current`, here

  // Refers to this object.
  Holders holders() const;
  const Report* report(MachineId machine) const;
  std::string name_of(MachineId machine) const;
  uint64_t data_bytes() const;
  uint64_t bytes_missing_on(MachineId machine) const;
  uint64_t bytes_only_on(MachineId machine) const;
};

Whereabouts whereabouts_of(Call& call, VmId vm);
std::vector<Whereabouts> whereabouts_of_all(Call& call);

}  // namespace vmroam
