// Finds the writes that QEMU's migration has lost.
//
// Under software emulation, QEMU 7.2 misses a write that goes through a TLB entry older than its last look for dirty
// pages, and the guest arrives with stale memory. So what went into the stream is compared with what the guest has once
// it has stopped. KVM tracks writes itself, and needs none of this.
#pragma once

#include <functional>
#include <map>

#include "common/bytes.hpp"

namespace vmroam {

class LostWrites {
 public:
  using Visit = std::function<void(uint64_t number, ByteView page)>;
  // Returns whether a page is thought to hold more than zeroes.
  using Expected = std::function<bool(uint64_t number)>;
  // Visits each page that is not all zeroes.
  using Memory = std::function<void(const Visit&, const Expected&)>;

  // `size_bytes` is the size of the guest's main memory, which `memory` reads.
  LostWrites(uint64_t size_bytes, Memory memory);

  // Notes a page that went into the stream. An empty one stands for zeroes.
  void note_sent(uint64_t number, ByteView page);
  // Returns the pages that differ from what was last sent, by number. The guest must have stopped. `stream_bytes` is
  // the stream's size for that memory. Throws if that differs from ours, or if implausibly many pages do.
  std::map<uint64_t, Bytes> find(uint64_t stream_bytes) &&;

 private:
  const Memory memory_;
  std::vector<uint64_t> sent_;  // These are hashes; 0 stands for a page of zeroes.
};

}  // namespace vmroam
