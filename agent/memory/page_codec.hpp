// Carries batches of memory with as few bytes as the receiver's past allows. It is lossless, and does no I/O of its
// own.
//
// The sender offers each page's XXH3. The receiver looks for them on its disks and in its cache, and answers with what
// it found and a BLAKE2b of that. If the sender gets the same digest, it leaves those pages out, or sends them as their
// difference from a page that was found. All else goes compressed.
#pragma once

#include "agent/memory/page_cache.hpp"
#include "agent/memory/stream.hpp"
#include "agent/store/hash_index.hpp"

namespace vmroam {

namespace wire {
class PageAnswer;
class PageDelivery;
class PageOffer;
}  // namespace wire

// Where pages are looked for, and kept. The index looks in the cache too.
struct KnownPages {
  HashIndex& index;
  PageCache& cache;

  // Puts a page into the cache, unless the store's log seems to have it.
  void keep(uint64_t hash, ByteView page) const {
    if (!index.may_have(hash)) cache.keep(hash, page);
  }
};

// The hash that each page of a guest had when it last went to one peer. It is only a hint.
class PageHistory {
 public:
  // Returns a page's hash, or 0 if it has not been sent.
  uint64_t at(uint64_t number) const { return number < hashes_.size() ? hashes_[number] : 0; }
  void set(uint64_t number, uint64_t hash);

 private:
  std::vector<uint64_t> hashes_;
};

// The sender's side of one batch.
class OutgoingBatch {
 public:
  // Writes the `offer`, and updates `history`. It also keeps the pages: for differences from them, and for the guest's
  // way back.
  OutgoingBatch(MemoryBatch batch, const KnownPages& known_pages, PageHistory& history, wire::PageOffer& offer);
  // Writes the `delivery` for the receiver's answer. Throws if that does not fit the offer.
  void deliver(const wire::PageAnswer& answer, int compression_level, wire::PageDelivery& delivery) const;
  size_t size_bytes() const { return batch_.size_bytes(); }

 private:
  MemoryBatch batch_;
  std::vector<Bytes> bases_;  // There is one for each page, and most are empty.
};

// The receiver's side of one batch.
class IncomingBatch {
 public:
  // Looks for the offered pages, and writes the `answer`. Throws if the offer is malformed.
  IncomingBatch(const wire::PageOffer& offer, const KnownPages& known_pages, wire::PageAnswer& answer);
  // Returns the sender's batch, and caches the pages that crossed. Throws if the delivery is damaged or does not fit.
  MemoryBatch assemble(const wire::PageDelivery& delivery, const KnownPages& known_pages) &&;

 private:
  std::vector<uint64_t> hashes_;
  std::string found_;
  Bytes pages_;  // It has each page or its base, where that was found.
};

}  // namespace vmroam
