// Writes the pages of a migration stream from a mirror: all that it has, and then each one that changes. One thread
// uses it.
#pragma once

#include <deque>

#include "agent/memory/mirror.hpp"

namespace vmroam {

class MirrorFeed {
 public:
  // The least room that fill() needs.
  static constexpr size_t kLeastRoom = 2 * kPageBytes;

  // `head` is all that the source's stream had before its pages. Throws if it is not, or the mirror is too small.
  MirrorFeed(Mirror& mirror, Bytes head);

  // These return what comes before the pages, and what comes between them and the tail.
  Bytes beginning() const;
  Bytes ending() const;

  void note_change(uint64_t number);
  // Returns whether the stream lacks any page as the mirror has it.
  bool has_more();
  // Writes the next pages into `room`, each checked against its tag, and returns how many bytes that was.
  size_t fill(ByteSpan room);

 private:
  Mirror& mirror_;
  Bytes head_;
  RamLayout layout_;
  RamBlock main_;
  uint64_t next_ = 0;  // The first pass has come this far.
  std::deque<uint64_t> changed_;
  std::vector<bool> is_changed_;
  const RamBlock* block_ = nullptr;  // The last page was of this one.
};

}  // namespace vmroam
