#include "agent/memory/stream.hpp"

#include "agent/memory/lost_writes.hpp"
#include "common/error.hpp"

namespace vmroam {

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

bool StreamSplitter::split(size_t max_pages) {
  while (batch_.cuts.size() < max_pages && batch_.literals.size() < kMaxBatchLiterals / 2) {
    if (edits_.lost_writes != nullptr && parser_.is_at_end_of_pages()) add_lost_writes();
    const std::optional<StreamParser::Item> item = parser_.next();
    if (!item) return false;
    add(*item, max_pages);
  }
  return true;
}

void StreamSplitter::add(const StreamParser::Item& item, size_t max_pages) {
  using Kind = StreamParser::Item::Kind;
  if (item.kind == Kind::head) main_ = parser_.layout().main();
  const bool in_main = (item.kind == Kind::page || item.kind == Kind::zeroes) && main_.has(item.number);
  const uint64_t number = in_main ? item.number - main_.first : kUnnumbered;
  if (in_main) {
    if (edits_.lost_writes != nullptr) edits_.lost_writes->note_sent(number, item.page());
    if (std::exchange(last_number_, number) >= number) ++passes_;
    if (edits_.omit_zeroes && item.kind == Kind::zeroes && passes_ == 0 && !item.names_block) return;
  }
  const ByteView literal = item.bytes.first(item.bytes.size() - item.page().size());
  append(batch_.literals, literal);
  cut_ += static_cast<uint32_t>(literal.size());
  if (item.kind != Kind::page) return;
  batch_.pages.reserve(max_pages * kPageBytes);
  append(batch_.pages, item.page());
  batch_.cuts.push_back(std::exchange(cut_, 0));
  batch_.numbers.push_back(number);
}

void StreamSplitter::add_lost_writes() {
  Bytes added;
  for (const auto& [number, page] :
       std::move(*std::exchange(edits_.lost_writes, nullptr)).find(main_.pages() * kPageBytes)) {
    append_page_header(added, main_, main_.first + number, qemu_stream::kPage, false);
    append(added, page);
  }
  parser_.insert(added);
}

}  // namespace vmroam
