// What crosses between two mirrors apart from pages: the head of QEMU's stream, and its tail with the devices' state.
//
// The tail crosses while the guest stands still, and a virtio video card puts all its pictures there, megabytes each.
// They are copies of the guest's memory, so they go as the numbers of pages in the mirror.
#pragma once

#include "agent/memory/mirror.hpp"
#include "common/wire/moving.pb.h"

namespace vmroam {

// Returns a part that refers to no page.
wire::StreamPart pack_part(ByteView bytes);
// Returns a part's bytes. Throws if it is malformed, or if a page that it refers to is damaged.
Bytes unpack_part(const wire::StreamPart& part, Mirror& mirror);

// Cuts a tail into parts. The peer's mirror must be the same as ours when it unpacks them. One thread uses it.
class TailPacker {
 public:
  explicit TailPacker(const Mirror& mirror) : mirror_(mirror) {}

  void add(ByteView bytes) { append(unsent_, bytes); }
  // Says that all has been added.
  void end() { has_ended_ = true; }
  // Returns the next part, or nothing until more has been added.
  std::optional<wire::StreamPart> next();

 private:
  std::optional<uint64_t> number_of(ByteView page, uint64_t likely) const;

  const Mirror& mirror_;
  Bytes unsent_;
  uint64_t picture_pages_ = 0;  // So many whole pages of a picture come next.
  bool has_ended_ = false;
};

}  // namespace vmroam
