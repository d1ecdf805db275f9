// Reads QEMU's migration stream, one item at a time.
//
// The items, end to end, are the stream byte for byte, whatever it is. From the first thing that the parser does not
// understand on, all is of the kind `other`.
#pragma once

#include <optional>
#include <string>

#include "common/model/ranges.hpp"

namespace vmroam {

constexpr size_t kPageBytes = kBlockBytes;

// The numbers that QEMU's stream is made of.
namespace qemu_stream {
constexpr uint64_t kStart = 0x01, kPart = 0x02, kEnd = 0x03, kConfiguration = 0x07, kCommand = 0x08, kFooter = 0x7e;
// These are added to the address of a page.
constexpr uint64_t kZeroes = 0x02, kSizes = 0x04, kPage = 0x08, kEndOfPages = 0x10, kSameBlock = 0x20;
}  // namespace qemu_stream

// One of the guest's memories: its main one, a video card's, or a ROM. Pages are numbered through all of them.
struct RamBlock {
  std::string name;
  uint64_t first = 0;
  uint64_t end = 0;

  uint64_t pages() const { return end - first; }
  bool has(uint64_t number) const { return number >= first && number < end; }
};

// What the head of a stream says of the guest's memory.
struct RamLayout {
  std::vector<RamBlock> blocks;  // They are in the order in which QEMU goes through them.
  uint64_t section = 0;
  bool has_footers = false;

  uint64_t pages() const { return blocks.empty() ? 0 : blocks.back().end; }
  // Returns the largest block, which is empty if there is none.
  RamBlock main() const;
};

// Call room() and fed(), and then next(). One thread uses it.
class StreamParser {
 public:
  struct Item {
    enum class Kind {
      head,     // a part of all that comes before the first section with pages
      framing,  // the beginning or the end of such a section
      page,
      zeroes,
      other,  // the devices' state, among other things
    };

    Kind kind = Kind::other;
    ByteView bytes;            // They last until room() or insert().
    uint64_t number = 0;       // This is for a page, or for zeroes.
    bool names_block = false;  // It does so for the pages after it too.

    // Returns the page, or nothing for zeroes.
    ByteView page() const { return bytes.last(kind == Kind::page ? kPageBytes : 0); }
  };

  // Returns room for the next `count` bytes of the stream. Say how many you put there with fed().
  ByteSpan room(size_t count);
  void fed(size_t count) { end_ += count; }
  // Says that the stream has ended, so that next() passes on an incomplete last item.
  void end() { ended_ = true; }
  // Returns the next item, of up to 1 MiB, or nothing until more has been fed.
  std::optional<Item> next();
  // Puts bytes before the next item.
  void insert(ByteView bytes);

  const RamLayout& layout() const { return layout_; }
  // Returns whether the last section of pages has begun, which it does when the guest has stopped.
  bool has_guest_stopped() const { return has_guest_stopped_; }
  // Returns whether the next item is the end of that section.
  bool is_at_end_of_pages() const;
  // Returns whether that has been read too, so that all pages have been understood.
  bool is_past_pages() const { return is_past_pages_; }

 private:
  enum class State { start, section, ram, ram_blocks, opaque };
  class Cursor;

  ByteView unread() const { return ByteView(input_).first(end_).subspan(start_); }
  void parse(Cursor& in, Item& item);
  void parse_section(Cursor& in, Item& item);
  void parse_ram(Cursor& in, Item& item);
  void parse_ram_block(Cursor& in);

  Bytes input_;
  size_t start_ = 0, end_ = 0;
  bool ended_ = false;

  State state_ = State::start;
  RamLayout layout_;
  uint64_t unlisted_bytes_ = 0;
  size_t block_ = SIZE_MAX;  // The last page was of this one.
  bool has_started_ram_ = false;
  bool is_past_head_ = false;
  bool has_guest_stopped_ = false;
  bool is_past_pages_ = false;
};

// Appends the lowest `count` bytes of a number, as the stream has them.
void append_big_endian(Bytes& to, uint64_t value, size_t count);
// Appends what comes before a page or zeroes, which `kind` says. It names the block unless the last page was of it too.
void append_page_header(Bytes& to, const RamBlock& block, uint64_t number, uint64_t kind, bool is_same_block);

}  // namespace vmroam
