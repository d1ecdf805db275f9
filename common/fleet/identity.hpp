#pragma once

#include <string>
#include <vector>

#include "common/error.hpp"
#include "common/fleet/keys.hpp"
#include "common/model/records.hpp"

namespace vmroam {

// Written once, when a daemon's machine founds or joins a fleet.
struct Identity {
  Member self;
  SecretKey secret{};
  std::vector<Member> introductions;

  static Identity generate(const std::string& name);
  // It is kept at `path` and at PATH.copy.
  static bool exists(const std::string& path);
  // Makes the one of the two that is damaged from the other, and then adds a sentence to `findings`.
  static Identity load(const std::string& path, Findings* findings = nullptr);
  void save(const std::string& path) const;
  KeyPair keys() const { return {self.key, secret}; }
};

}  // namespace vmroam
