// Curve25519 keys, as ZeroMQ's CURVE uses them.
#pragma once

#include "common/model/records.hpp"

namespace vmroam {

using SecretKey = std::array<uint8_t, 32>;

struct KeyPair {
  PublicKey public_key{};
  SecretKey secret{};
};

Bytes secret_random_bytes(size_t count);
KeyPair generate_keys();
KeyPair keys_from_seed(ByteView seed);
PublicKey public_key_of(const SecretKey& secret);

}  // namespace vmroam
