#include "common/fleet/keys.hpp"

#include <sodium.h>

#include "common/error.hpp"
#include "common/hash.hpp"

namespace vmroam {

Bytes secret_random_bytes(size_t count) {
  invariant(sodium_init() >= 0, "libsodium starts");
  Bytes bytes(count);
  randombytes_buf(bytes.data(), bytes.size());
  return bytes;
}

KeyPair generate_keys() { return keys_from_seed(secret_random_bytes(crypto_box_SEEDBYTES)); }

KeyPair keys_from_seed(ByteView seed) {
  KeyPair keys;
  crypto_box_seed_keypair(keys.public_key.data(), keys.secret.data(), digest(seed).data());
  return keys;
}

PublicKey public_key_of(const SecretKey& secret) {
  PublicKey key{};
  crypto_scalarmult_base(key.data(), secret.data());
  return key;
}

}  // namespace vmroam
