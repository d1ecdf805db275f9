// Reads all of a vault, and verifies it. It blocks.
#pragma once

#include "agent/vault/session.hpp"

namespace vmroam::vault {

struct Checked {
  uint64_t read_bytes = 0;
  uint64_t damaged_bytes = 0;              // These are of data in packs, whether anything needs them or not.
  size_t mapless_points = 0;               // The base of each is missing.
  std::vector<ObjectName> mended;          // These were stored again from this machine's copies.
  std::map<ObjectName, Error> unreadable;  // These are objects of `log`.
};

// Damaged frames are announced in a notice, so that any machine that has their blocks uploads them again.
Checked check(Session& session);

}  // namespace vmroam::vault
