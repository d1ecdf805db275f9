// Numbers the whole 4 KiB blocks in the data of a list of pieces, in order. Deduplication looks only at those.
#pragma once

#include <string>

#include "common/model/checkpoint.hpp"

namespace vmroam {

// Calls `visit(offset, size, block)` for each stretch of the pieces' data; `block` is -1 for less than a whole one.
template <class Visit>
void for_each_block(const std::vector<Piece>& pieces, Visit&& visit) {
  size_t offset = 0;
  ptrdiff_t block = 0;
  for (const Piece& piece : pieces) {
    for_each_aligned(piece.range, kBlockSectors, [&](SectorRange part) {
      visit(offset, static_cast<size_t>(part.bytes()), part.sectors() == kBlockSectors ? block++ : -1);
      offset += part.bytes();
    });
  }
}

// A set of block numbers, with one bit for each. It never has -1.
class BlockBits {
 public:
  explicit BlockBits(std::string bits = {}) : bits_(std::move(bits)) {}

  bool has(ptrdiff_t block) const {
    const auto byte = static_cast<size_t>(block / 8);
    return block >= 0 && byte < bits_.size() && (bits_[byte] >> (block % 8) & 1) != 0;
  }
  void add(ptrdiff_t block) {
    const auto byte = static_cast<size_t>(block / 8);
    bits_.resize(std::max(bits_.size(), byte + 1));
    bits_[byte] = static_cast<char>(bits_[byte] | 1 << (block % 8));
  }
  bool empty() const { return bits_.empty(); }
  const std::string& bits() const { return bits_; }

 private:
  std::string bits_;
};

}  // namespace vmroam
