// A vault's secrets: its keys, its recovery code, and signatures. All are libsodium's constructions. Safe on any
// thread.
#pragma once

#include <map>
#include <set>

#include "common/fleet/keys.hpp"

namespace vmroam::vault {

enum class KeyId : uint64_t { none = 0 };

struct Key {
  SecretKey secret{};
  std::set<MachineId> shut_out;  // These machines had been removed when it was made, and so never get it.

  bool operator==(const Key&) const = default;
};

using KeyRing = std::map<KeyId, Key>;

SecretKey new_secret();

// Encrypts `plain` with XChaCha20-Poly1305 and a random nonce, bound to `place`, and appends the result to `out`.
void encrypt(const SecretKey& key, ByteView place, ByteView plain, Bytes& out);
// Returns what was encrypted with this key for this place, or nothing if `sealed` is anything else.
std::optional<Bytes> decrypt(const SecretKey& key, ByteView place, ByteView sealed);

constexpr size_t kWrappedKeyBytes = 80;
// Appends `key` to `out`, in a form that only `reader` can unwrap, and that does not show who that is.
void wrap_key(const SecretKey& key, const PublicKey& reader, Bytes& out);
std::optional<SecretKey> unwrap_key(ByteView wrapped, const KeyPair& reader);

// An Ed25519 pair, which is derived from another secret.
class Signer {
 public:
  explicit Signer(const SecretKey& from);

  const PublicKey& public_key() const { return public_key_; }
  std::string sign(std::string_view text) const;

 private:
  PublicKey public_key_{};
  std::array<uint8_t, 64> secret_{};
};

bool is_signed_by(const PublicKey& key, std::string_view text, std::string_view signature);

// What the user writes down. No machine keeps it.
class RecoveryCode {
 public:
  static RecoveryCode generate();
  // Forgives case, spaces, dashes, quotes, and digits that look like letters. Throws if it is mistyped.
  static RecoveryCode parse(std::string_view text);

  std::string text() const;
  KeyPair keys() const { return keys_from_seed(bytes_of(seed_)); }

 private:
  explicit RecoveryCode(std::string seed) : seed_(std::move(seed)) {}

  std::string seed_;
};

}  // namespace vmroam::vault
