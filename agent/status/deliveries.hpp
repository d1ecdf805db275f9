// What the other machines should fetch before `vmctl down` switches this one's agent off. It lives on the loop.
#pragma once

#include "agent/status/block_locations.hpp"

namespace vmroam {

// One checkpoint that one peer should have.
struct Delivery {
  VmId vm;
  MachineId peer;
  Mark goal;
};

class Deliveries {
 public:
  Deliveries(const Catalog& catalog, Mesh& mesh, const Links& links, Replication& replication)
      : catalog_(catalog), mesh_(mesh), links_(links), replication_(replication) {}

  // Returns one for what is complete here, or was written here, and each full replica in reach that is not metered.
  std::vector<Delivery> due() const;
  // Asks the peer to fetch it at once. The request lapses unless it is repeated.
  void request(const Delivery& delivery) const;
  // True if the peer has it, or if there is no use in waiting.
  bool is_over(const Delivery& delivery) const;

 private:
  const Catalog& catalog_;
  Mesh& mesh_;
  const Links& links_;
  Replication& replication_;
};

// Returns what the peer lacks, less what this machine could not give it. Safe on any thread.
uint64_t bytes_to_deliver(const BlockLocations& vm, MachineId peer);

}  // namespace vmroam
