// Curve25519 keys, as ZeroMQ's CURVE uses them.
#pragma once

#include "common/model/records.hpp"

namespace vmroam {

using SecretKey = std::array<uint8_t, 32>;

struct KeyPair {
  PublicKey public_key{};
  SecretKey secret{};
};

// Returns random bytes that are fit for secrets.
Bytes secret_random_bytes(size_t count);
// Makes a new random pair.
KeyPair generate_keys();
// Derives a pair from a seed of any length. The same seed gives the same pair.
KeyPair keys_from_seed(ByteView seed);
// Derives the public half of a secret key.
PublicKey public_key_of(const SecretKey& secret);

}  // namespace vmroam
