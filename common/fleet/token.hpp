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
  // Parses a token, ignoring white space and letter case. Throws if it is mistyped, or of a newer format.
  static Token parse(std::string_view text);
  // Returns the text to paste, which begins with "vmroam1-" and ends with a checksum.
  std::string text() const;
  // Returns the keys with which its bearer connects to the directory.
  KeyPair keys() const { return keys_from_seed(seed); }
};

}  // namespace vmroam
