#pragma once

#include <array>
#include <cstdint>

#include "common/bytes.hpp"

namespace vmroam {

// XXH3. It detects damage and finds candidates; it proves nothing about data that a guest chose.
uint64_t checksum(ByteView data);

using Digest = std::array<uint8_t, 32>;

// BLAKE2b.
Digest digest(ByteView data);

}  // namespace vmroam
