#include "agent/transfer/reassembly.hpp"

#include "common/compression.hpp"
#include "common/hash.hpp"

namespace vmroam {

void Reassembly::find_known(HashIndex& index, const std::vector<Piece>& pieces, std::span<const uint64_t> hashes) {
  attempt([&] { index.catch_up(16 * kMiB); });  // without it we only find less
  std::array<uint8_t, kBlockBytes> found{};
  for_each_block(pieces, [&](size_t, size_t, ptrdiff_t block) {
    if (block < 0 || block >= std::ssize(hashes) || !index.find(hashes[static_cast<size_t>(block)], found)) return;
    known_.add(block);
    known_data_.insert(known_data_.end(), found.begin(), found.end());
  });
}

std::optional<Bytes> Reassembly::assemble(const std::vector<Piece>& pieces, Bytes received, bool compressed,
                                          std::string_view their_digest) const {
  const uint64_t total = bytes_in(pieces);
  if (compressed) {
    Bytes unpacked(total - known_data_.size());
    decompress(received, unpacked);
    received = std::move(unpacked);
  }
  if (received.size() + known_data_.size() != total) fail("fetched data has the wrong length");
  if (known_.empty()) return received;
  // A guest can make two blocks with one XXH3.
  if (text_of(digest(known_data_)) != their_digest) return std::nullopt;

  Bytes data;
  data.reserve(total);
  ByteView sent = received;
  ByteView here = known_data_;
  for_each_block(pieces, [&](size_t, size_t size, ptrdiff_t block) {
    ByteView& from = known_.has(block) ? here : sent;
    data.insert(data.end(), from.begin(), from.begin() + static_cast<ptrdiff_t>(size));
    from = from.subspan(size);
  });
  return data;
}

}  // namespace vmroam
