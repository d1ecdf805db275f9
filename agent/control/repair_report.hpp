// `vmctl repair`, which runs in place of the agent.
#pragma once

#include "common/config/paths.hpp"

namespace vmroam {

// Repairs this machine's files, and returns what `vmctl repair --json` prints of that. The caller has the agent's lock.
std::string repair_and_report(const Paths& paths);

}  // namespace vmroam
