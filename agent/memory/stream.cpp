#include "agent/memory/stream.hpp"

#include <cstring>

#include "agent/memory/lost_writes.hpp"
#include "common/error.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kMagicAndVersion = 0x5145'564d'0000'0003;  // "QEVM", 3

namespace section {
constexpr uint64_t kStart = 0x01, kPart = 0x02, kEnd = 0x03, kConfiguration = 0x07, kCommand = 0x08, kFooter = 0x7e;
}

namespace ram {
constexpr uint64_t kZero = 0x02, kSizes = 0x04, kPage = 0x08, kEnd = 0x10, kSameBlock = 0x20;
}

constexpr uint64_t kLongestName = 4096;

}  // namespace

// Reads big-endian numbers. Past the end it gives zeroes, and remembers that it did.
class StreamSplitter::Cursor {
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

Bytes MemoryBatch::joined() const {
  if (pages.size() != cuts.size() * kPageBytes) fail("a batch of memory is malformed");
  Bytes stream;
  stream.reserve(size_bytes());
  ByteView rest = literals;
  for (size_t index = 0; index < cuts.size(); ++index) {
    if (cuts[index] > rest.size()) fail("a batch of memory is malformed");
    stream.insert(stream.end(), rest.begin(), rest.begin() + cuts[index]);
    stream.insert(stream.end(), page(index).begin(), page(index).end());
    rest = rest.subspan(cuts[index]);
  }
  stream.insert(stream.end(), rest.begin(), rest.end());
  return stream;
}

ByteSpan StreamSplitter::room(size_t count) {
  if (start_ != 0) std::memmove(input_.data(), input_.data() + start_, end_ - start_);
  end_ -= std::exchange(start_, 0);
  input_.resize(std::max(input_.size(), end_ + count));
  return ByteSpan(input_).subspan(end_, count);
}

bool StreamSplitter::split(size_t max_pages) {
  while (start_ < end_) {
    if (batch_.cuts.size() >= max_pages || batch_.literals.size() >= kMaxBatchLiterals / 2) return true;
    if (edits_.lost_writes != nullptr && in_last_section_ && state_ == State::ram) add_lost_writes();
    const ByteView rest = ByteView(input_).first(end_).subspan(start_);
    Cursor in(rest);
    Item item = Item::literal;
    if (state_ == State::opaque) {
      in.take(std::min(rest.size(), kMaxBatchLiterals / 2));
    } else {
      item = parse(in);
    }
    if (in.is_short()) {
      if (!ended_) break;
      state_ = State::opaque;
      continue;
    }
    start_ += in.used().size();
    if (item == Item::omitted) continue;
    const bool has_page = item == Item::page;
    const ByteView literal = in.used().first(in.used().size() - (has_page ? kPageBytes : 0));
    batch_.literals.insert(batch_.literals.end(), literal.begin(), literal.end());
    cut_ += static_cast<uint32_t>(literal.size());
    if (has_page) {
      batch_.pages.reserve(max_pages * kPageBytes);
      batch_.pages.insert(batch_.pages.end(), in.used().end() - kPageBytes, in.used().end());
      batch_.cuts.push_back(std::exchange(cut_, 0));
      batch_.numbers.push_back(page_number_);
    }
  }
  return false;
}

// An item that is not all there yet changes nothing.
StreamSplitter::Item StreamSplitter::parse(Cursor& in) {
  if (state_ == State::ram) return parse_ram(in);
  if (state_ == State::section) {
    parse_section(in);
  } else if (state_ == State::ram_blocks) {
    parse_ram_block(in);
  } else if (const uint64_t magic = in.number(8); !in.is_short()) {
    state_ = magic == kMagicAndVersion ? State::section : State::opaque;
  }
  return Item::literal;
}

void StreamSplitter::parse_section(Cursor& in) {
  const uint64_t type = in.number(1);
  State next = State::section;
  std::optional<uint64_t> ram_section = ram_section_;
  if (type == section::kFooter) {
    in.take(4);
  } else if (type == section::kConfiguration) {
    const uint64_t length = in.number(4);
    if (length > kLongestName) next = State::opaque;
    in.take(next == State::opaque ? 0 : length);
  } else if (type == section::kCommand) {
    in.take(2);
    in.take(in.number(2));
  } else if (type == section::kStart) {
    ram_section = in.number(4);
    next = in.name() == "ram" ? State::ram : State::opaque;
    in.take(8);
  } else if (type == section::kPart || type == section::kEnd) {
    next = in.number(4) == ram_section_ ? State::ram : State::opaque;
  } else {
    next = State::opaque;  // the devices' state, among others
  }
  if (in.is_short()) return;
  state_ = next;
  ram_section_ = ram_section;
  in_last_section_ = type == section::kEnd;
}

// Does nothing unless the next item is the end of the pages.
void StreamSplitter::add_lost_writes() {
  Cursor in(ByteView(input_).first(end_).subspan(start_));
  if (const uint64_t word = in.number(8); in.is_short() || word != ram::kEnd) return;
  Bytes added;
  for (const auto& [number, page] : std::move(*std::exchange(edits_.lost_writes, nullptr)).find(main_block_bytes_)) {
    for (int shift = 56; shift >= 0; shift -= 8)
      added.push_back(static_cast<uint8_t>((number * kPageBytes | ram::kPage) >> shift));
    added.push_back(static_cast<uint8_t>(main_block_.size()));
    added.insert(added.end(), main_block_.begin(), main_block_.end());
    added.insert(added.end(), page.begin(), page.end());
  }
  input_.insert(input_.begin() + static_cast<ptrdiff_t>(start_), added.begin(), added.end());
  end_ += added.size();
}

StreamSplitter::Item StreamSplitter::parse_ram(Cursor& in) {
  const uint64_t word = in.number(8);
  const uint64_t address = round_down(word, kPageBytes);
  const uint64_t kind = (word - address) & ~ram::kSameBlock;
  if (in.is_short()) return Item::literal;
  if (kind != ram::kPage && kind != ram::kZero) {
    unlisted_bytes_ = address;
    state_ =
        kind == ram::kEnd ? State::section : (kind == ram::kSizes && address != 0 ? State::ram_blocks : State::opaque);
    return Item::literal;
  }
  const bool in_main = (word & ram::kSameBlock) != 0 ? in_main_block_ : in.name() == main_block_;
  in.take(kind == ram::kPage ? kPageBytes : 1);
  if (in.is_short()) return Item::literal;
  in_main_block_ = in_main;
  page_number_ = in_main ? address / kPageBytes : kUnnumbered;
  if (edits_.lost_writes != nullptr)
    edits_.lost_writes->note_sent(page_number_, in.used().last(kind == ram::kPage ? kPageBytes : 0));
  if (in_main && std::exchange(last_address_, address) >= address) ++passes_;
  if (kind == ram::kPage) return Item::page;
  // One that names its block does so for those after it too.
  const bool needless = in_main && passes_ == 0 && (word & ram::kSameBlock) != 0 && in.used().back() == 0;
  return edits_.omit_zeroes && needless ? Item::omitted : Item::literal;
}

void StreamSplitter::parse_ram_block(Cursor& in) {
  const std::string_view name = in.name();
  const uint64_t size = in.number(8);
  if (in.is_short()) return;
  if (size > main_block_bytes_) {
    main_block_ = name;
    main_block_bytes_ = size;
  }
  if (size >= unlisted_bytes_) state_ = size == unlisted_bytes_ ? State::ram : State::opaque;
  unlisted_bytes_ -= size;
}

}  // namespace vmroam
