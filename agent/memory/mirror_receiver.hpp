// The other end of a MirrorSender. It does no I/O but the mirror's and the index's. One thread uses it.
#pragma once

#include "agent/memory/mirror_sender.hpp"
#include "agent/store/hash_index.hpp"

namespace vmroam {

// Returns the key that the offered mirror has. Throws if that is malformed.
TagKey key_in(const wire::MirrorOffer& offer);
// Returns the reply for a loaded mirror of the offer's size and key.
wire::ChannelMessage reply_to(const wire::MirrorOffer& offer, Mirror& mirror);

class MirrorReceiver {
 public:
  // Offered pages are looked for in `index`. `changed` is called with each page of the mirror that changes.
  MirrorReceiver(
      Mirror& mirror, HashIndex& index, std::function<void(uint64_t)> changed = [](uint64_t) {})
      : mirror_(mirror), index_(index), changed_(std::move(changed)) {}

  // Puts pages into the mirror, and returns the message to answer with. Throws if they are malformed.
  wire::ChannelMessage take(const wire::MirrorPages& pages);

 private:
  std::vector<uint64_t> numbers_in(const wire::MirrorPages& pages) const;
  void store(uint64_t number, ByteView page);
  void look_for(const std::vector<uint64_t>& numbers, const wire::MirrorPages& pages, wire::PageAnswer& answer);
  void unpack(const std::vector<uint64_t>& numbers, const wire::MirrorPages& pages);

  Mirror& mirror_;
  HashIndex& index_;
  const std::function<void(uint64_t)> changed_;
  Decompressor decompressor_;
  Bytes page_ = Bytes(kPageBytes);
  Bytes plain_, bases_;
};

}  // namespace vmroam
