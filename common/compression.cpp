#include "common/compression.hpp"

#include <zstd.h>

#include <memory>

#include "common/error.hpp"

namespace vmroam {

Bytes compress(ByteView data, int level) {
  thread_local const std::unique_ptr<ZSTD_CCtx, decltype(&ZSTD_freeCCtx)> context(ZSTD_createCCtx(), ZSTD_freeCCtx);
  Bytes packed(ZSTD_compressBound(data.size()));
  const size_t size = ZSTD_compressCCtx(context.get(), packed.data(), packed.size(), data.data(), data.size(), level);
  if (ZSTD_isError(size) != 0) fail("cannot compress: {}", ZSTD_getErrorName(size));
  packed.resize(size);
  return packed;
}

void decompress(ByteView packed, ByteSpan out) {
  thread_local const std::unique_ptr<ZSTD_DCtx, decltype(&ZSTD_freeDCtx)> context(ZSTD_createDCtx(), ZSTD_freeDCtx);
  const size_t size = ZSTD_decompressDCtx(context.get(), out.data(), out.size(), packed.data(), packed.size());
  if (size != out.size()) fail("compressed data is damaged");
}

}  // namespace vmroam
