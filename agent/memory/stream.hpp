// QEMU's migration stream, taken apart into whole pages of memory and everything else.
//
// Putting the parts together gives back the stream byte for byte, whatever it is. From the first thing that the
// splitter does not understand on, all is "everything else": a newer QEMU costs bytes, and never correctness.
#pragma once

#include "agent/memory/stream_parser.hpp"

namespace vmroam {

constexpr size_t kMaxBatchPages = 256;
constexpr size_t kMaxBatchLiterals = 2 * kMiB;
// The number of a page that is not of the guest's main memory.
constexpr uint64_t kUnnumbered = UINT64_MAX;

// A part of the stream: its pages, and the literal bytes around them.
struct MemoryBatch {
  Bytes literals;
  std::vector<uint32_t> cuts;  // For each page, this many literal bytes come between it and the one before.
  Bytes pages;
  std::vector<uint64_t> numbers;  // These are the pages' numbers, which only a sender knows.

  size_t size_bytes() const { return literals.size() + pages.size(); }
  ByteView page(size_t index) const { return ByteView(pages).subspan(index * kPageBytes, kPageBytes); }
  // Returns this part of the stream as it was. Throws if the parts do not fit.
  Bytes joined() const;
};

class LostWrites;

// Cuts a stream into batches: feed its parser, and then call split() and take(). One thread uses it.
class StreamSplitter {
 public:
  // The exceptions to "byte for byte", which a live move asks for.
  struct Edits {
    // A new QEMU's memory is all zeroes, and it would touch each page to make sure. So pages of zeroes are left out of
    // the first pass.
    bool omit_zeroes = false;
    // If this is set, the pages that it finds are added after the stream's last page.
    LostWrites* lost_writes = nullptr;
  };

  StreamSplitter() = default;
  explicit StreamSplitter(const Edits& edits) : edits_(edits) {}

  // Returns what the stream must be fed to.
  StreamParser& parser() { return parser_; }

  // Moves what it can of the bytes fed so far into the batch. Returns true if that is full.
  bool split(size_t max_pages);
  // Returns the batch so far, and begins a new one.
  MemoryBatch take() { return cut_ = 0, std::exchange(batch_, {}); }
  bool is_empty() const { return batch_.size_bytes() == 0; }

  // Returns how often QEMU has come round again, for pages that the guest has changed.
  unsigned passes() const { return passes_; }

 private:
  void add(const StreamParser::Item& item, size_t max_pages);
  void add_lost_writes();

  Edits edits_;
  StreamParser parser_;
  RamBlock main_;
  MemoryBatch batch_;
  uint32_t cut_ = 0;
  std::optional<uint64_t> last_number_;
  unsigned passes_ = 0;
};

}  // namespace vmroam
