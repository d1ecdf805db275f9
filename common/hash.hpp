// The two hash functions: a fast one, and a cryptographic one. Safe on any thread.
#pragma once

#include <array>
#include <cstdint>

#include "common/bytes.hpp"

namespace vmroam {

// Returns the XXH3 of `data`. It detects damage and finds candidates; it proves nothing about data that a guest chose.
uint64_t checksum(ByteView data);

using Digest = std::array<uint8_t, 32>;

// Returns the BLAKE2b of `data`.
Digest digest(ByteView data);

}  // namespace vmroam
