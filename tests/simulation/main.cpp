// simulate [FIRST_SEED [COUNT]]
#include <cstdlib>

#include "common/os/loop.hpp"
#include "tests/simulation/scenario.hpp"

int main(int argc, char** argv) {
  using namespace vmroam;
  const uint64_t first = argc > 1 ? std::strtoull(argv[1], nullptr, 10) : 1;
  const uint64_t count = argc > 2 ? std::strtoull(argv[2], nullptr, 10) : 1;
  setenv("VMROAM_LOG", "off", 0);
  testing::Tally total;
  uint64_t failed = 0;
  for (uint64_t seed = first; seed < first + count; ++seed) {
    const Outcome error = attempt([&] {
      const testing::Tally tally = testing::run_scenario(seed);
      if (seed % 25 == 1 && testing::run_scenario(seed) != tally) fail("a second run went differently");
      total.handovers += tally.handovers;
      total.writes += tally.writes;
      total.fetched_reads += tally.fetched_reads;
      total.crashes += tally.crashes;
      total.takeovers += tally.takeovers;
      total.snapshots += tally.snapshots;
      total.restores += tally.restores;
      total.checkpoints_checked += tally.checkpoints_checked;
    });
    if (!error) continue;
    ++failed;
    fmt::print("seed {}: {}\n  replay it: VMROAM_LOG=debug {} {}\n", seed, error->what(), argv[0], seed);
  }
  fmt::print("{} handovers, {} writes, {} reads that waited for a peer, {} crashes, {} checkpoints checked\n",
             total.handovers, total.writes, total.fetched_reads, total.crashes, total.checkpoints_checked);
  fmt::print("{} takeovers, {} snapshots, {} restores\n", total.takeovers, total.snapshots, total.restores);
  fmt::print("simulation: {} passed, {} failed\n", count - failed, failed);
  // Many seeds that never met a miss or a crash would prove nothing.
  const bool idle = count >= 20 && std::min({total.handovers, total.fetched_reads, total.crashes}) < count;
  return failed != 0 || idle ? 1 : 0;
}
