#pragma once

#include <string>
#include <vector>

#include "common/fleet/keys.hpp"
#include "common/records.hpp"

namespace vmroam {

// Written once, when a daemon's machine founds or joins a fleet.
struct Identity {
  Member self;
  SecretKey secret{};
  std::vector<Member> introductions;

  static Identity generate(const std::string& name);
  static Identity load(const std::string& path);
  void save(const std::string& path) const;
  KeyPair keys() const { return {self.key, secret}; }
};

}  // namespace vmroam
