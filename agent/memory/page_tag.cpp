#include "agent/memory/page_tag.hpp"

#include <openssl/evp.h>

#include <memory>

#include "common/error.hpp"

namespace vmroam {

// OpenSSL's takes less than half the time of libsodium's, and every page in use is tagged on both sides of a switch.
PageTag tag_of_page(const TagKey& key, ByteView page) {
  if (is_all_zeroes(page)) return kTagOfZeroes;
  static EVP_MAC* const poly1305 = EVP_MAC_fetch(nullptr, "POLY1305", nullptr);
  thread_local const std::unique_ptr<EVP_MAC_CTX, decltype(&EVP_MAC_CTX_free)> context(
      poly1305 != nullptr ? EVP_MAC_CTX_new(poly1305) : nullptr, EVP_MAC_CTX_free);
  PageTag tag{};
  size_t size = 0;
  if (!context || EVP_MAC_init(context.get(), key.data(), key.size(), nullptr) != 1 ||
      EVP_MAC_update(context.get(), page.data(), page.size()) != 1 ||
      EVP_MAC_final(context.get(), writable_memory_of(tag).data(), &size, sizeof tag) != 1)
    fail("this machine's OpenSSL does not offer Poly1305");
  return tag;
}

}  // namespace vmroam
