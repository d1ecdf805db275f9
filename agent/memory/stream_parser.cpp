#include "agent/memory/stream_parser.hpp"

#include <algorithm>
#include <cstring>

namespace vmroam {
namespace {

constexpr uint64_t kMagicAndVersion = 0x5145'564d'0000'0003;  // "QEVM", 3
constexpr uint64_t kLongestName = 4096;
constexpr size_t kMaxRamBlocks = 4096;
// QEMU 10.0 gives this command before its last pages. It means nothing to them, nor to any device that can be moved.
constexpr uint64_t kSwitchoverStarts = 11;

}  // namespace

// Reads big-endian numbers. Past the end it gives zeroes, and remembers that it did.
class StreamParser::Cursor {
 public:
  explicit Cursor(ByteView bytes) : bytes_(bytes) {}

  ByteView take(size_t count) {
    short_ = short_ || count > bytes_.size() - used_;
    return short_ ? ByteView() : bytes_.subspan(std::exchange(used_, used_ + count), count);
  }
  uint64_t number(size_t count) {
    uint64_t value = 0;
    for (const uint8_t byte : take(count)) value = value << 8 | byte;
    return value;
  }
  std::string_view name() { return text_of(take(number(1))); }
  bool is_short() const { return short_; }
  ByteView used() const { return bytes_.first(used_); }

 private:
  ByteView bytes_;
  size_t used_ = 0;
  bool short_ = false;
};

RamBlock RamLayout::main() const {
  return blocks.empty() ? RamBlock() : *std::ranges::max_element(blocks, {}, &RamBlock::pages);
}

ByteSpan StreamParser::room(size_t count) {
  if (start_ != 0) std::memmove(input_.data(), input_.data() + start_, end_ - start_);
  end_ -= std::exchange(start_, 0);
  input_.resize(std::max(input_.size(), end_ + count));
  return ByteSpan(input_).subspan(end_, count);
}

void StreamParser::insert(ByteView bytes) {
  input_.insert(input_.begin() + static_cast<ptrdiff_t>(start_), bytes.begin(), bytes.end());
  end_ += bytes.size();
}

bool StreamParser::is_at_end_of_pages() const {
  return has_guest_stopped_ && state_ == State::ram && Cursor(unread()).number(8) == qemu_stream::kEndOfPages;
}

std::optional<StreamParser::Item> StreamParser::next() {
  if (start_ == end_) return std::nullopt;
  Item item;
  if (state_ != State::opaque) {
    Cursor in(unread());
    parse(in, item);
    if (in.is_short() && !ended_) return std::nullopt;
    if (in.is_short()) state_ = State::opaque;
    item.bytes = in.used();
  }
  if (state_ == State::opaque) item = {Item::Kind::other, unread().first(std::min<size_t>(unread().size(), kMiB))};
  start_ += item.bytes.size();
  return item;
}

// An item that is not all there yet changes nothing.
void StreamParser::parse(Cursor& in, Item& item) {
  item.kind = is_past_head_ ? Item::Kind::framing : Item::Kind::head;
  if (state_ == State::section) return parse_section(in, item);
  if (state_ == State::ram_blocks) return parse_ram_block(in);
  if (state_ == State::ram) return parse_ram(in, item);
  if (const uint64_t magic = in.number(8); !in.is_short())
    state_ = magic == kMagicAndVersion ? State::section : State::opaque;
}

void StreamParser::parse_section(Cursor& in, Item& item) {
  using namespace qemu_stream;
  const uint64_t type = in.number(1);
  State next = State::opaque;
  uint64_t section = layout_.section;
  if (type == kFooter && has_started_ram_) {
    if (in.number(4) == section) next = State::section;
  } else if (type == kConfiguration && !is_past_head_) {
    const uint64_t length = in.number(4);
    if (length <= kLongestName) next = State::section;
    in.take(length <= kLongestName ? length : 0);
  } else if (type == kCommand && !is_past_pages_) {
    if (in.number(2) != kSwitchoverStarts && is_past_head_) item.kind = Item::Kind::other;
    in.take(in.number(2));
    next = State::section;
  } else if (type == kStart && !has_started_ram_) {
    section = in.number(4);
    if (in.name() == "ram") next = State::ram;
    in.take(8);
  } else if ((type == kPart || type == kEnd) && has_started_ram_ && !has_guest_stopped_) {
    if (in.number(4) == section) next = State::ram;
  }
  if (in.is_short() || (state_ = next) == State::opaque) return;
  layout_.section = section;
  layout_.has_footers = layout_.has_footers || type == kFooter;
  has_started_ram_ = has_started_ram_ || type == kStart;
  if (type == kPart || type == kEnd) is_past_head_ = true, item.kind = Item::Kind::framing;
  has_guest_stopped_ = has_guest_stopped_ || type == kEnd;
}

void StreamParser::parse_ram(Cursor& in, Item& item) {
  using namespace qemu_stream;
  const uint64_t word = in.number(8);
  const uint64_t address = round_down(word, kPageBytes);
  const uint64_t kind = (word - address) & ~kSameBlock;
  if (in.is_short()) return;
  if (word == kEndOfPages) {
    state_ = State::section;
    is_past_pages_ = has_guest_stopped_;
    return;
  }
  if (kind != kPage && kind != kZeroes) {
    unlisted_bytes_ = address;
    const bool is_list = kind == kSizes && address != 0 && !is_past_head_ && layout_.blocks.empty();
    state_ = is_list ? State::ram_blocks : State::opaque;
    return;
  }
  const std::vector<RamBlock>& blocks = layout_.blocks;
  size_t block = block_;
  item.names_block = (word & kSameBlock) == 0;
  if (item.names_block)
    block = static_cast<size_t>(std::ranges::find(blocks, in.name(), &RamBlock::name) - blocks.begin());
  const ByteView data = in.take(kind == kPage ? kPageBytes : 1);
  if (in.is_short()) return;
  if (!is_past_head_ || block >= blocks.size() || address / kPageBytes >= blocks[block].pages() ||
      (kind == kZeroes && data[0] != 0)) {
    state_ = State::opaque;
    return;
  }
  block_ = block;
  item.kind = kind == kPage ? Item::Kind::page : Item::Kind::zeroes;
  item.number = blocks[block].first + address / kPageBytes;
}

void StreamParser::parse_ram_block(Cursor& in) {
  const std::string_view name = in.name();
  const uint64_t size = in.number(8);
  if (in.is_short()) return;
  if (size > unlisted_bytes_ || size % kPageBytes != 0 || layout_.blocks.size() == kMaxRamBlocks) {
    state_ = State::opaque;
    return;
  }
  layout_.blocks.push_back({std::string(name), layout_.pages(), layout_.pages() + size / kPageBytes});
  if ((unlisted_bytes_ -= size) == 0) state_ = State::ram;
}

void append_big_endian(Bytes& to, uint64_t value, size_t count) {
  while (count-- > 0) to.push_back(static_cast<uint8_t>(value >> 8 * count));
}

void append_page_header(Bytes& to, const RamBlock& block, uint64_t number, uint64_t kind, bool is_same_block) {
  append_big_endian(to, (number - block.first) * kPageBytes | kind | (is_same_block ? qemu_stream::kSameBlock : 0), 8);
  if (is_same_block) return;
  append_big_endian(to, block.name.size(), 1);
  to.insert(to.end(), block.name.begin(), block.name.end());
}

}  // namespace vmroam
