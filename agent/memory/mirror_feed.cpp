#include "agent/memory/mirror_feed.hpp"

#include <algorithm>
#include <climits>

namespace vmroam {

MirrorFeed::MirrorFeed(Mirror& mirror, Bytes head) : mirror_(mirror), head_(std::move(head)) {
  StreamParser parser;
  copy_bytes(head_, parser.room(head_.size()));
  parser.fed(head_.size());
  parser.end();
  while (const std::optional<StreamParser::Item> item = parser.next()) {
    if (item->kind != StreamParser::Item::Kind::head) fail_mirror("the head of the guest's memory is malformed");
  }
  layout_ = parser.layout();
  if (layout_.pages() == 0 || layout_.pages() > mirror.pages())
    fail_mirror("the guest's memory does not fit its mirror");
  main_ = layout_.main();
  is_changed_.resize(layout_.pages());
}

Bytes MirrorFeed::beginning() const {
  Bytes bytes = head_;
  append_big_endian(bytes, qemu_stream::kEnd, 1);
  append_big_endian(bytes, layout_.section, 4);
  return bytes;
}

Bytes MirrorFeed::ending() const {
  Bytes bytes;
  append_big_endian(bytes, qemu_stream::kEndOfPages, 8);
  if (!layout_.has_footers) return bytes;
  append_big_endian(bytes, qemu_stream::kFooter, 1);
  append_big_endian(bytes, layout_.section, 4);
  return bytes;
}

void MirrorFeed::note_change(uint64_t number) {
  if (number >= next_ || is_changed_[number]) return;
  is_changed_[number] = true;
  changed_.push_back(number);
}

// A new QEMU's main memory is all zeroes, so the first pass leaves those out. Its ROMs hold this machine's files.
bool MirrorFeed::has_more() {
  if (main_.has(next_)) next_ = mirror_.next_used(next_, main_.end);
  return next_ < layout_.pages() || !changed_.empty();
}

size_t MirrorFeed::fill(ByteSpan room) {
  size_t used = 0;
  Bytes header;
  std::vector<iovec> run;  // It has pages that follow each other in the mirror, and are read together.
  uint64_t first = 0;
  while (room.size() - used >= kLeastRoom && has_more()) {
    const bool is_first_pass = next_ < layout_.pages();
    const uint64_t number = is_first_pass ? next_++ : changed_.front();
    if (!is_first_pass) changed_.pop_front(), is_changed_[number] = false;

    const bool is_same_block = block_ != nullptr && block_->has(number);
    if (!is_same_block)
      block_ = &*std::ranges::find_if(layout_.blocks, [&](const RamBlock& block) { return block.has(number); });
    const bool is_zeroes = mirror_.tag_at(number) == kTagOfZeroes;
    header.clear();
    append_page_header(header, *block_, number, is_zeroes ? qemu_stream::kZeroes : qemu_stream::kPage, is_same_block);
    if (is_zeroes) header.push_back(0);
    copy_bytes(header, room.subspan(used));
    used += header.size();
    if (is_zeroes) continue;

    if (!run.empty() && (number != first + run.size() || run.size() == IOV_MAX)) mirror_.read(first, run), run.clear();
    if (run.empty()) first = number;
    run.push_back({&room[used], kPageBytes});
    used += kPageBytes;
  }
  if (!run.empty()) mirror_.read(first, run);
  return used;
}

}  // namespace vmroam
