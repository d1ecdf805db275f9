// Brings a mirror into line with its guest, and tells the senders what changes. One thread uses it.
#pragma once

#include "agent/memory/mirror_sender.hpp"

namespace vmroam {

class MirrorUpdate {
 public:
  explicit MirrorUpdate(Mirror& mirror) : mirror_(mirror) {}

  // Each is told of every change while it is listed here.
  std::vector<MirrorSender*> senders;

  // A sweep goes through the guest's pages in order. Those that it passes over are zeroes.
  void begin_sweep(MirrorSender::Offer offer) { swept_ = 0, sweep_offer_ = offer; }
  void sweep(uint64_t number, ByteView page);
  void sweep_to(uint64_t end);
  // Returns the first page that the sweep has not reached.
  uint64_t swept() const { return swept_; }
  // Ends it there. The pages beyond stay as they are, and go to the peers that may have them otherwise.
  void end_sweep();

  // Takes one page, in any order. An empty one stands for zeroes. Returns whether the mirror had it otherwise.
  bool put(uint64_t number, ByteView page, MirrorSender::Offer offer);

 private:
  uint64_t next_unknown(uint64_t number, uint64_t end) const;

  Mirror& mirror_;
  uint64_t swept_ = 0;
  MirrorSender::Offer sweep_offer_ = MirrorSender::Offer::yes;
  Bytes before_ = Bytes(kPageBytes);
};

}  // namespace vmroam
