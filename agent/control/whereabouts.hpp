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

  // The snapshots and branches that some full replica lacks, with the data that `current` does not share.
  struct Extra {
    Label label;
    CheckpointPtr checkpoint;
    std::vector<Piece> pieces;
    std::vector<Piece> absent;  // here
  };
  std::vector<Extra> extras;

  // Refers to this object.
  Holders holders() const;
  const Report* report(MachineId machine) const;
  std::string name_of(MachineId machine) const;
  bool is_cache(MachineId machine) const;
  uint64_t bytes_missing_on(MachineId machine) const;
  uint64_t bytes_only_on(MachineId machine) const;
};

Json describe_labels(const Whereabouts& vm, bool branches);
// As disks, offsets and lengths. `checkpoint` gives the names, and may be null.
Json describe_ranges(const PieceSet& pieces, const CheckpointPtr& checkpoint);

Whereabouts whereabouts_of(Call& call, VmId vm);
std::vector<Whereabouts> whereabouts_of_all(Call& call);

}  // namespace vmroam
