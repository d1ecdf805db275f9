#include "agent/vault/keys.hpp"

#include <sodium.h>

#include "common/error.hpp"
#include "common/hash.hpp"
#include "common/text.hpp"

namespace vmroam::vault {
namespace {

constexpr size_t kNonceBytes = crypto_aead_xchacha20poly1305_ietf_NPUBBYTES;
constexpr size_t kTagBytes = crypto_aead_xchacha20poly1305_ietf_ABYTES;
constexpr std::string_view kCodePrefix = "vault";
constexpr unsigned kCodeVersion = 1;
constexpr size_t kCodeSeedBytes = 17;
constexpr size_t kCodeCheckBytes = 3;
constexpr size_t kCodeGroup = 4;

static_assert(kWrappedKeyBytes == crypto_box_SEALBYTES + sizeof(SecretKey));

// This also chooses the fastest code for the processor.
void start_sodium() {
  static const bool kHasStarted = sodium_init() >= 0;
  invariant(kHasStarted, "libsodium starts");
}

std::string code_digits(const std::string& seed) {
  return to_base32(seed + std::string(text_of(digest(bytes_of(seed))).substr(0, kCodeCheckBytes)));
}

[[noreturn]] void mistyped_code() {
  fail("this recovery code is mistyped or cut short. It is 'vault1-' and then eight groups of four characters.");
}

}  // namespace

SecretKey new_secret() {
  SecretKey secret{};
  copy_bytes(secret_random_bytes(secret.size()), secret);
  return secret;
}

void encrypt(const SecretKey& key, ByteView place, ByteView plain, Bytes& out) {
  start_sodium();
  const size_t start = out.size();
  out.resize(start + kNonceBytes + plain.size() + kTagBytes);
  uint8_t* nonce = &out[start];
  randombytes_buf(nonce, kNonceBytes);
  crypto_aead_xchacha20poly1305_ietf_encrypt(&out[start + kNonceBytes], nullptr, plain.data(), plain.size(),
                                             place.data(), place.size(), nullptr, nonce, key.data());
}

std::optional<Bytes> decrypt(const SecretKey& key, ByteView place, ByteView sealed) {
  start_sodium();
  if (sealed.size() <= kNonceBytes + kTagBytes) return std::nullopt;
  const ByteView cipher = sealed.subspan(kNonceBytes);
  Bytes plain(cipher.size() - kTagBytes);
  if (crypto_aead_xchacha20poly1305_ietf_decrypt(plain.data(), nullptr, nullptr, cipher.data(), cipher.size(),
                                                 place.data(), place.size(), sealed.data(), key.data()) != 0)
    return std::nullopt;
  return plain;
}

void wrap_key(const SecretKey& key, const PublicKey& reader, Bytes& out) {
  start_sodium();
  out.resize(out.size() + kWrappedKeyBytes);
  // It fails only for a key that nobody can have, and then leaves nothing that can be unwrapped.
  std::ignore = crypto_box_seal(&out[out.size() - kWrappedKeyBytes], key.data(), key.size(), reader.data());
}

std::optional<SecretKey> unwrap_key(ByteView wrapped, const KeyPair& reader) {
  start_sodium();
  SecretKey key{};
  if (wrapped.size() != kWrappedKeyBytes || crypto_box_seal_open(key.data(), wrapped.data(), wrapped.size(),
                                                                 reader.public_key.data(), reader.secret.data()) != 0)
    return std::nullopt;
  return key;
}

Signer::Signer(const SecretKey& from) {
  start_sodium();
  std::array<uint8_t, crypto_sign_SEEDBYTES> seed{};
  crypto_kdf_derive_from_key(seed.data(), seed.size(), 1, "vmroamsg", from.data());
  crypto_sign_seed_keypair(public_key_.data(), secret_.data(), seed.data());
}

std::string Signer::sign(std::string_view text) const {
  std::array<uint8_t, crypto_sign_BYTES> signature{};
  crypto_sign_detached(signature.data(), nullptr, bytes_of(text).data(), text.size(), secret_.data());
  return std::string(text_of(signature));
}

bool is_signed_by(const PublicKey& key, std::string_view text, std::string_view signature) {
  start_sodium();
  return signature.size() == crypto_sign_BYTES &&
         crypto_sign_verify_detached(bytes_of(signature).data(), bytes_of(text).data(), text.size(), key.data()) == 0;
}

RecoveryCode RecoveryCode::generate() {
  return RecoveryCode(std::string(text_of(secret_random_bytes(kCodeSeedBytes))));
}

RecoveryCode RecoveryCode::parse(std::string_view text) {
  std::string compact = lowercase(plain_utf8(text));
  // Bytes above ASCII are the dashes, quotes and spaces of a word processor.
  std::erase_if(compact, [](char c) { return std::isalnum(static_cast<unsigned char>(c)) == 0; });
  const size_t digits_start = kCodePrefix.size() + 1;
  if (compact.starts_with("vmroam"))
    fail("this is a token from 'vmctl invite'. A recovery code begins with 'vault1-'; 'vmctl vault add' printed it.");
  if (!compact.starts_with(kCodePrefix) || compact.size() <= digits_start) mistyped_code();
  if (const char version = compact[kCodePrefix.size()]; std::isdigit(version) != 0)
    require_known_version("this recovery code", static_cast<unsigned>(version - '0'), kCodeVersion);
  std::string digits = compact.substr(digits_start);
  for (const auto& [seen, meant] : {std::pair('0', 'o'), std::pair('1', 'l'), std::pair('8', 'b')})
    std::ranges::replace(digits, seen, meant);
  const std::string seed = from_base32(digits).substr(0, kCodeSeedBytes);
  if (seed.size() != kCodeSeedBytes || code_digits(seed) != digits) mistyped_code();
  return RecoveryCode(seed);
}

std::string RecoveryCode::text() const {
  std::string text = fmt::format("{}{}", kCodePrefix, kCodeVersion);
  const std::string digits = code_digits(seed_);
  for (size_t start = 0; start < digits.size(); start += kCodeGroup) text += "-" + digits.substr(start, kCodeGroup);
  return text;
}

}  // namespace vmroam::vault
