// QEMU's migration stream, taken apart into whole pages of memory and everything else.
//
// Putting the parts together gives back the stream byte for byte, whatever it is. From the first thing that the
// splitter does not understand on, all is "everything else": a newer QEMU costs bytes, and never correctness.
#pragma once

#include <optional>
#include <string>

#include "common/model/ranges.hpp"

namespace vmroam {

constexpr size_t kPageBytes = kBlockBytes;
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

// Cuts a stream into batches: call room() and fed(), and then split() and take(). One thread uses it.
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

  // Returns room for the next `count` bytes of the stream. Say how many you put there with fed().
  ByteSpan room(size_t count);
  void fed(size_t count) { end_ += count; }
  // Says that the stream has ended, so that split() passes on an incomplete last item.
  void end() { ended_ = true; }

  // Moves what it can of the bytes fed so far into the batch. Returns true if that is full.
  bool split(size_t max_pages);
  // Returns the batch so far, and begins a new one.
  MemoryBatch take() { return cut_ = 0, std::exchange(batch_, {}); }
  bool is_empty() const { return batch_.size_bytes() == 0; }

  // Returns how often QEMU has come round again, for pages that the guest has changed.
  unsigned passes() const { return passes_; }

 private:
  enum class State { start, section, ram, ram_blocks, opaque };
  enum class Item { literal, page, omitted };
  class Cursor;

  Item parse(Cursor& in);
  void parse_section(Cursor& in);
  Item parse_ram(Cursor& in);
  void parse_ram_block(Cursor& in);

  void add_lost_writes();

  Edits edits_;
  Bytes input_;
  size_t start_ = 0, end_ = 0;
  bool ended_ = false;
  MemoryBatch batch_;
  uint32_t cut_ = 0;

  State state_ = State::start;
  std::optional<uint64_t> ram_section_;
  uint64_t unlisted_bytes_ = 0;
  std::string main_block_;
  uint64_t main_block_bytes_ = 0;
  bool in_main_block_ = false;
  bool in_last_section_ = false;  // The guest has stopped.
  uint64_t page_number_ = kUnnumbered;
  std::optional<uint64_t> last_address_;
  unsigned passes_ = 0;
};

}  // namespace vmroam
