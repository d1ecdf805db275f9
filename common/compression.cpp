#include "common/compression.hpp"

#include <zstd.h>

#include <bit>

#include "common/error.hpp"

namespace vmroam {
namespace {

constexpr int kMaxWindowLog = 26;

size_t compressed(size_t result) {
  if (ZSTD_isError(result) != 0) fail("cannot compress: {}", ZSTD_getErrorName(result));
  return result;
}

}  // namespace

Bytes compress(ByteView data, int level, ByteView prefix) {
  thread_local const std::unique_ptr<ZSTD_CCtx, decltype(&ZSTD_freeCCtx)> context(ZSTD_createCCtx(), ZSTD_freeCCtx);
  Bytes packed(ZSTD_compressBound(data.size()));
  ZSTD_CCtx_reset(context.get(), ZSTD_reset_session_and_parameters);
  ZSTD_CCtx_setParameter(context.get(), ZSTD_c_compressionLevel, level);
  if (!prefix.empty()) {
    ZSTD_CCtx_setParameter(context.get(), ZSTD_c_windowLog,
                           static_cast<int>(std::bit_width(prefix.size() + data.size() - 1)));
    ZSTD_CCtx_refPrefix(context.get(), prefix.data(), prefix.size());
  }
  packed.resize(compressed(ZSTD_compress2(context.get(), packed.data(), packed.size(), data.data(), data.size())));
  return packed;
}

void decompress(ByteView packed, ByteSpan out, ByteView prefix) {
  thread_local const std::unique_ptr<ZSTD_DCtx, decltype(&ZSTD_freeDCtx)> context(ZSTD_createDCtx(), ZSTD_freeDCtx);
  ZSTD_DCtx_reset(context.get(), ZSTD_reset_session_and_parameters);
  if (!prefix.empty()) ZSTD_DCtx_refPrefix(context.get(), prefix.data(), prefix.size());
  const size_t size = ZSTD_decompressDCtx(context.get(), out.data(), out.size(), packed.data(), packed.size());
  if (size != out.size()) fail("compressed data is damaged");
}

Compressor::Compressor() : context_(ZSTD_createCCtx(), ZSTD_freeCCtx) {}

Bytes Compressor::add(ByteView data, int level) {
  Bytes packed(ZSTD_compressBound(data.size()) + kKiB);
  ZSTD_outBuffer out{packed.data(), packed.size(), 0};
  const auto put = [&](ByteView bytes, ZSTD_EndDirective then) {
    ZSTD_inBuffer in{bytes.data(), bytes.size(), 0};
    invariant(compressed(ZSTD_compressStream2(context_.get(), &out, &in, then)) == 0, "zstd keeps to its bound");
  };
  if (level != level_) {
    if (std::exchange(level_, level) != 0) put({}, ZSTD_e_end);
    ZSTD_CCtx_setParameter(context_.get(), ZSTD_c_compressionLevel, level);
    ZSTD_CCtx_setParameter(context_.get(), ZSTD_c_windowLog, level >= 6 ? kMaxWindowLog : 0);
    ZSTD_CCtx_setParameter(context_.get(), ZSTD_c_enableLongDistanceMatching, level >= 6 ? 1 : 0);
  }
  put(data, ZSTD_e_flush);
  packed.resize(out.pos);
  return packed;
}

Decompressor::Decompressor() : context_(ZSTD_createDCtx(), ZSTD_freeDCtx) {
  ZSTD_DCtx_setParameter(context_.get(), ZSTD_d_windowLogMax, kMaxWindowLog);
}

void Decompressor::add(ByteView packed, ByteSpan out) {
  ZSTD_inBuffer in{packed.data(), packed.size(), 0};
  ZSTD_outBuffer room{out.data(), out.size(), 0};
  // It returns at the end of each frame.
  for (size_t before = SIZE_MAX; in.pos < in.size && std::exchange(before, in.pos) != in.pos;) {
    if (ZSTD_isError(ZSTD_decompressStream(context_.get(), &room, &in)) != 0) fail("compressed data is damaged");
  }
  if (in.pos != in.size || room.pos != room.size) fail("compressed data is damaged");
}

}  // namespace vmroam
