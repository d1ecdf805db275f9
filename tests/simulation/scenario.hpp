// A fleet's day from one seed: a user who writes a VM and carries it about while things break, and then the calm after.
#pragma once

#include <cstdint>

namespace vmroam::testing {

struct Tally {
  uint64_t events = 0;
  uint64_t handovers = 0;
  uint64_t writes = 0;
  uint64_t fetched_reads = 0;
  uint64_t crashes = 0;
  uint64_t takeovers = 0;
  uint64_t snapshots = 0;
  uint64_t restores = 0;
  uint64_t checkpoints_checked = 0;

  bool operator==(const Tally&) const = default;
};

// Throws if a promise is broken.
Tally run_scenario(uint64_t seed);

}  // namespace vmroam::testing
