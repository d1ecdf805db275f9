// Compression with zstd. The functions are safe on any thread.
#pragma once

#include <memory>

#include "common/bytes.hpp"

struct ZSTD_CCtx_s;
struct ZSTD_DCtx_s;

namespace vmroam {

// Compresses `data` into one frame, at zstd's `level`. It may refer to `prefix`, which the reader must have too.
Bytes compress(ByteView data, int level, ByteView prefix = {});

// Decompresses `packed` into `out`. Throws unless it fills `out` exactly.
void decompress(ByteView packed, ByteSpan out, ByteView prefix = {});

// Compresses data in parts, each of which may refer to what came before it.
class Compressor {
 public:
  Compressor();
  // Another level than the last part's forgets what came before. From level 6 on it looks back over 64 MiB, and both
  // sides keep that much in memory.
  Bytes add(ByteView data, int level);

 private:
  int level_ = 0;
  std::shared_ptr<ZSTD_CCtx_s> context_;
};

// Takes a Compressor's parts, in order.
class Decompressor {
 public:
  Decompressor();
  // Throws unless the part fills `out` exactly.
  void add(ByteView packed, ByteSpan out);

 private:
  std::shared_ptr<ZSTD_DCtx_s> context_;
};

}  // namespace vmroam
