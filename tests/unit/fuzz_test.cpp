#include <doctest/doctest.h>

#include "common/os/loop.hpp"
#include "tests/fuzz/targets.hpp"
#include "tests/support/random.hpp"

namespace vmroam::testing {

TEST_CASE("each fuzz target takes some of its seeds, and survives them damaged") {
  Random random(1);
  for (const auto& entry : fuzz_targets()) {
    CAPTURE(entry.first);
    const FuzzTarget& target = entry.second;
    const std::vector<Bytes> seeds = target.seeds();
    CHECK(std::ranges::any_of(seeds, [&](const Bytes& seed) { return !attempt([&] { target.run(seed); }); }));
    for (int round = 0; round < 200; ++round) {
      Bytes input = seeds[random.below(seeds.size())];
      const size_t place = random.below(input.size());
      input[place] = static_cast<uint8_t>(random.next());
      if (random.percent(10)) input.resize(random.below(input.size()));
      attempt([&] { target.run(input); });
    }
  }
}

}  // namespace vmroam::testing
