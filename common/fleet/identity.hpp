// A daemon's id, name and keys, and the file that holds them.
#pragma once

#include <string>
#include <vector>

#include "common/error.hpp"
#include "common/fleet/keys.hpp"
#include "common/model/records.hpp"

namespace vmroam {

// It is written once, when a daemon's machine founds or joins a fleet.
struct Identity {
  Member self;
  SecretKey secret{};
  std::vector<Member> introductions;  // It knew of these members when it joined.

  // Makes an identity with a random id and new keys.
  static Identity generate(const std::string& name);
  // Returns whether either of its two files, `path` and PATH.copy, is there.
  static bool exists(const std::string& path);
  // Reads it, and throws if neither file is sound. If one is damaged, it is made again from the other, and a sentence
  // is added to `findings`.
  static Identity load(const std::string& path, Findings* findings = nullptr);
  // Writes both files durably.
  void save(const std::string& path) const;
  KeyPair keys() const { return {self.key, secret}; }
};

}  // namespace vmroam
