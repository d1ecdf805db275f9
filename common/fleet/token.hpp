// An invitation. It holds the seed of a key that the directory lets in once, for joining only, and the directory's own
// key, so that neither side can be impersonated.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "common/fleet/keys.hpp"

namespace vmroam {

struct Token {
  PublicKey directory_key{};
  std::vector<std::string> addresses;
  Bytes seed;

  bool operator==(const Token&) const = default;
  // Ignores white space and letter case.
  static Token parse(std::string_view text);
  std::string text() const;
  KeyPair keys() const { return keys_from_seed(seed); }
};

}  // namespace vmroam
