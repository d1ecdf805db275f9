// `vmctl repair`: makes the files of an agent that is not running sound again, from what survives.
//
// An agent that starts mends whatever it can with no loss. This also does what may lose something, and says what.
#pragma once

#include "agent/core.hpp"

namespace vmroam {

struct RepairResult {
  struct Damage {
    std::string vm;
    CheckpointPtr latest;
    PieceSet pieces;
  };

  Findings mended;
  std::vector<std::string> lost;  // sentences for the user
  std::vector<Damage> damaged;
};

// Repairs the files in `data_directory`. `name_in` gives the name in a VM's definition, for a VM whose record is lost.
RepairResult repair_data(Loop& loop, FileSystem& files, const std::string& data_directory, const Identity& identity,
                         const std::function<std::string(const std::string&)>& name_in, const CoreLimits& limits = {});

}  // namespace vmroam
