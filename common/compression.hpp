// Compression with zstd. Safe on any thread.
#pragma once

#include "common/bytes.hpp"

namespace vmroam {

// Compresses `data` into one frame, at zstd's `level`.
Bytes compress(ByteView data, int level);

// Decompresses `packed` into `out`. Throws unless it fills `out` exactly.
void decompress(ByteView packed, ByteSpan out);

}  // namespace vmroam
