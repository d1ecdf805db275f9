#pragma once

#include "common/bytes.hpp"

namespace vmroam {

// zstd.
Bytes compress(ByteView data, int level);

// Throws unless `packed` fills `out` exactly.
void decompress(ByteView packed, ByteSpan out);

}  // namespace vmroam
