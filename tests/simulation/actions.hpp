// What the scenarios share: they choose among weighted actions, and count what has happened.
#pragma once

#include <map>
#include <numeric>

#include "common/os/loop.hpp"
#include "tests/support/random.hpp"

namespace vmroam::testing {

// How often each thing happened.
using Tally = std::map<std::string, uint64_t>;

struct Action {
  const char* name;
  uint64_t weight;
  Task work;
};

inline const Action& choose(const std::vector<Action>& actions, Random& random) {
  uint64_t roll = random.below(
      std::transform_reduce(actions.begin(), actions.end(), uint64_t{0}, std::plus(), std::mem_fn(&Action::weight)));
  const Action* action = actions.data();
  for (; roll >= action->weight; ++action) roll -= action->weight;
  return *action;
}

}  // namespace vmroam::testing
