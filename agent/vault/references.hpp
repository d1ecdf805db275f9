// Much of a guest's memory is a copy of its disk. Such a page of saved memory goes into a pack as a reference to that
// block, which compresses to a few bytes. Safe on any thread.
//
// A reference names a block of the memory's own checkpoint. Saved memory belongs to one state of the disks, so whatever
// keeps the page keeps that block too, and a collector need not know of references.
//
// It has the page's size, and each of its sectors says all that is needed to resolve that sector. It is told from data
// by a mark that is derived from a secret, which neither the store nor a guest has.
#pragma once

#include "agent/vault/disk_search.hpp"
#include "common/model/records.hpp"

namespace vmroam::vault {

// One sector or more of fetched data, which stand for those of `source`.
struct Reference {
  Piece piece;
  Piece source;
};

// Returns the references within the data of a piece.
std::vector<Reference> references_in(const PublicKey& secret, const Piece& piece, ByteView data);

// Finds a checkpoint's pages of saved memory among its disks' blocks. One thread at a time uses it, and it blocks.
class ReferenceMaker {
 public:
  // `used` is as for a DiskSearch.
  ReferenceMaker(const PublicKey& secret, Store& store, CheckpointPtr checkpoint, std::vector<SectorRange> used)
      : secret_(secret), store_(store), checkpoint_(std::move(checkpoint)), used_(std::move(used)) {}

  // Overwrites the pages in a piece of saved memory with references, where it can. Other data stays as it is.
  void replace_pages(const Piece& piece, ByteSpan data);

 private:
  const DiskSearch& search();

  const PublicKey secret_;
  Store& store_;
  const CheckpointPtr checkpoint_;
  std::vector<SectorRange> used_;
  std::optional<DiskSearch> search_;
};

}  // namespace vmroam::vault
