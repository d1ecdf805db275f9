// The receiving side of one fetch: from what came over the wire, and blocks that were here already, back to the data.
// It blocks, so it runs off the loop.
#pragma once

#include "agent/store/hash_index.hpp"
#include "agent/transfer/whole_blocks.hpp"

namespace vmroam {

class Reassembly {
 public:
  // Looks for the whole blocks of `pieces` by their hashes. Those that it finds need not be sent.
  void find_known(HashIndex& index, const std::vector<Piece>& pieces, std::span<const uint64_t> hashes);
  // Returns which blocks it has found.
  const BlockBits& known() const { return known_; }

  // Returns the data of `pieces`, or nothing if the blocks that we found are, by the sender's digest, not the ones that
  // it has. Throws if `received` is damaged or of the wrong length.
  std::optional<Bytes> assemble(const std::vector<Piece>& pieces, Bytes received, bool compressed,
                                std::string_view their_digest) const;

 private:
  BlockBits known_;
  Bytes known_data_;
};

}  // namespace vmroam
