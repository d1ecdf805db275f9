#include "agent/memory/stream_parts.hpp"

#include "agent/memory/stream.hpp"
#include "common/compression.hpp"

namespace vmroam {
namespace {

constexpr size_t kTailPartBytes = 512 * kKiB;
constexpr size_t kMaxStreamPartBytes = 4 * kMiB;

// QEMU writes a picture as its width, height, format and count of pieces; each piece's address and size in the guest's
// memory; and then four bytes for each pixel.
constexpr size_t kPictureLeadBytes = 16, kPieceBytes = 12;
constexpr uint64_t kMaxSide = 16384, kMaxFormat = 255, kMaxPieces = 16384;
constexpr size_t kLongestPictureHeader = kPictureLeadBytes + kMaxPieces * kPieceBytes;

struct Picture {
  size_t header_bytes;
  uint64_t pages;
};

// It only says where to look. A wrong guess costs bytes on the link, since each page is compared.
std::optional<Picture> picture_at(ByteView bytes) {
  const auto word = [&](size_t at) {
    return uint64_t{bytes[at]} << 24 | uint64_t{bytes[at + 1]} << 16 | uint64_t{bytes[at + 2]} << 8 | bytes[at + 3];
  };
  const auto is_within = [&](size_t at, uint64_t most) { return word(at) != 0 && word(at) <= most; };
  if (bytes.size() < kPictureLeadBytes || !is_within(0, kMaxSide) || !is_within(4, kMaxSide) ||
      !is_within(8, kMaxFormat) || !is_within(12, kMaxPieces))
    return std::nullopt;
  const Picture picture{kPictureLeadBytes + word(12) * kPieceBytes, word(0) * word(4) * 4 / kPageBytes};
  if (picture.header_bytes > bytes.size()) return std::nullopt;
  uint64_t backing_bytes = 0;
  for (size_t at = kPictureLeadBytes; at < picture.header_bytes; at += kPieceBytes) {
    if (word(at + 4) % kPageBytes != 0 || word(at + 8) == 0) return std::nullopt;
    backing_bytes += word(at + 8);
  }
  return backing_bytes / kPageBytes >= picture.pages ? std::optional(picture) : std::nullopt;
}

}  // namespace

wire::StreamPart pack_part(ByteView bytes) {
  wire::StreamPart part;
  part.set_plain_bytes(static_cast<uint32_t>(bytes.size()));
  part.set_packed(std::string(text_of(compress(bytes, 3))));
  return part;
}

Bytes unpack_part(const wire::StreamPart& part, Mirror& mirror) {
  const auto require_sound = [](bool is_sound) {
    if (!is_sound) fail("a part of the guest's memory is malformed.");
  };
  const auto pages = static_cast<size_t>(part.steps_size());
  require_sound(part.plain_bytes() + pages * kPageBytes <= kMaxStreamPartBytes);
  MemoryBatch batch{Bytes(part.plain_bytes()), {part.cuts().begin(), part.cuts().end()}, Bytes(pages * kPageBytes), {}};
  decompress(bytes_of(part.packed()), batch.literals);
  uint64_t number = 0;
  for (size_t index = 0; index < pages; ++index) {
    number += static_cast<uint64_t>(part.steps(static_cast<int>(index)));
    require_sound(number < mirror.pages());
    mirror.read(number, ByteSpan(batch.pages).subspan(index * kPageBytes, kPageBytes));
  }
  return batch.joined();
}

// As a rule a picture's pages follow each other, and the mirror's search may miss one.
std::optional<uint64_t> TailPacker::number_of(ByteView page, uint64_t likely) const {
  const uint64_t hash = checksum(page);
  const std::optional<uint64_t> number = mirror_.hash_at(likely) == hash ? likely : mirror_.number_of(hash);
  return number && *number < mirror_.pages() && mirror_.tag_at(*number) == mirror_.tag_of(page) ? number : std::nullopt;
}

std::optional<wire::StreamPart> TailPacker::next() {
  if (unsent_.empty() || (!has_ended_ && unsent_.size() < kTailPartBytes + kLongestPictureHeader)) return std::nullopt;
  wire::StreamPart part;
  Bytes literals;
  size_t at = 0, taken = 0;
  const auto take_literals = [&] { append(literals, ByteView(unsent_).first(at).subspan(std::exchange(taken, at))); };
  for (uint64_t last = 0; at < std::min(kTailPartBytes, unsent_.size());) {
    const ByteView rest = ByteView(unsent_).subspan(at);
    if (picture_pages_ == 0 || rest.size() < kPageBytes) {
      const Picture picture = picture_at(rest).value_or(Picture{1, 0});
      at += picture.header_bytes;
      picture_pages_ = picture.pages;
      continue;
    }
    if (const std::optional<uint64_t> number = number_of(rest.first(kPageBytes), last + 1)) {
      part.add_cuts(static_cast<uint32_t>(at - taken));
      part.add_steps(static_cast<int64_t>(*number - std::exchange(last, *number)));
      take_literals();
      taken += kPageBytes;
    }
    at += kPageBytes;
    --picture_pages_;
  }
  take_literals();
  part.MergeFrom(pack_part(literals));
  unsent_.erase(unsent_.begin(), unsent_.begin() + static_cast<ptrdiff_t>(at));
  return part;
}

}  // namespace vmroam
