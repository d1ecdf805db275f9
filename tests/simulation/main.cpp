// simulate [FIRST_SEED [COUNT [disk|guest|vault]]]: runs all scenarios for each seed, or only the one that is named.
#include <unistd.h>

#include <csignal>
#include <cstdlib>

#include "tests/simulation/guest_scenario.hpp"
#include "tests/simulation/scenario.hpp"
#include "tests/simulation/vault_scenario.hpp"

namespace {

std::string& last_words() {
  static std::string words;
  return words;
}

void name_the_seed(int signal) {
  std::ignore = write(STDOUT_FILENO, last_words().data(), last_words().size());
  std::ignore = std::signal(signal, SIG_DFL);
  std::ignore = std::raise(signal);
}

template <class Scenario>
void run(uint64_t seed, vmroam::testing::Tally& total) {
  const vmroam::testing::Tally tally = Scenario(seed).run();
  if (seed % 50 == 1 && Scenario(seed).run() != tally) vmroam::fail("a second run went differently");
  for (const auto& [what, times] : tally) total[what] += times;
}

}  // namespace

int main(int argc, char** argv) {
  using namespace vmroam;
  const uint64_t first = argc > 1 ? std::strtoull(argv[1], nullptr, 10) : 1;
  const uint64_t count = argc > 2 ? std::strtoull(argv[2], nullptr, 10) : 1;
  const std::string_view only = argc > 3 ? argv[3] : "";
  const auto runs = [&](std::string_view scenario) { return only.empty() || only == scenario; };
  setenv("VMROAM_LOG", "off", 0);
  for (const int signal : {SIGABRT, SIGSEGV}) std::ignore = std::signal(signal, name_the_seed);
  testing::Tally total;
  uint64_t failed = 0;
  for (uint64_t seed = first; seed < first + count; ++seed) {
    last_words() = fmt::format("seed {}: it crashed\n", seed);
    const Outcome error = attempt([&] {
      if (runs("guest")) run<testing::GuestScenario>(seed, total);
      if (runs("disk")) run<testing::Scenario>(seed, total);
      if (runs("vault")) run<testing::VaultScenario>(seed, total);
    });
    if (!error) continue;
    ++failed;
    fmt::print("seed {}: {}\n  replay it: VMROAM_LOG=debug {} {}\n", seed, error->what(), argv[0], seed);
    std::ignore = std::fflush(stdout);
  }
  for (const auto& [what, times] : total) fmt::print("{} {}, ", times, what);
  fmt::print("\nsimulation: {} passed, {} failed\n", count - failed, failed);
  // Many seeds that never met a miss or a power cut would prove nothing.
  const uint64_t of_disk = std::min({total["handovers"], total["reads that waited for a peer"], total["power cuts"]});
  const uint64_t of_guest = std::min({total["live switches"], total["restores of memory"], total["faults in a phase"]});
  const uint64_t of_vault =
      std::min({total["parkings on a vault"], total["reads that waited for a vault"], total["faults in a request"]});
  const bool idle = count >= 20 && ((runs("disk") && of_disk < count) || (runs("guest") && of_guest < count) ||
                                    (runs("vault") && of_vault < count));
  return failed != 0 || idle ? 1 : 0;
}
