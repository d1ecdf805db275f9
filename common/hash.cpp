#include "common/hash.hpp"

#include <sodium.h>
#ifdef VMROAM_XXH3_DISPATCH
#include <xxh_x86dispatch.h>
#else
#include <xxhash.h>
#endif

#include "common/error.hpp"

namespace vmroam {

uint64_t checksum(ByteView data) { return XXH3_64bits(data.data(), data.size()); }

Digest digest(ByteView data) {
  static const bool ready = sodium_init() >= 0;  // picks the fastest implementation
  invariant(ready, "libsodium starts");
  Digest result{};
  crypto_generichash(result.data(), result.size(), data.data(), data.size(), nullptr, 0);
  return result;
}

}  // namespace vmroam
