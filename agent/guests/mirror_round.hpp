// One round of warm memory: a look at all of a guest's pages, which brings our mirror and those of several peers into
// line with them. They get it together, so that all have the same pages to edit next time. It blocks, so it is used off
// the loop.
#pragma once

#include <list>

#include "agent/guests/guest_pages.hpp"
#include "agent/links/channels.hpp"
#include "agent/memory/mirror_update.hpp"
#include "agent/memory/mirrors.hpp"

namespace vmroam {

// Every release answers an opening that it does not know with these words.
constexpr std::string_view kUnknownOpening = "that machine does not know this request. Upgrade vmroam there.";

class MirrorRound {
 public:
  struct Result {
    Outcome error;
    uint64_t sent_bytes = 0;
  };

  // A peer is given up as soon as `is_wanted` says so, and all are when somebody wants the mirror.
  MirrorRound(VmId vm, Mirrors::Lease lease, std::function<bool(MachineId)> is_wanted)
      : vm_(vm), lease_(std::move(lease)), is_wanted_(std::move(is_wanted)), update_(lease_->mirror) {}

  // Offers our mirror to the peer at the other end. Returns false if that keeps none.
  bool invite(const std::shared_ptr<Channel>& channel, bool is_near);
  // Returns how it went for each peer that has taken the offer. `seen` is called with each page that is not zeroes.
  std::map<MachineId, Result> run(const GuestPages& pages, const LostWrites::Visit& seen);

 private:
  struct Peer {
    std::shared_ptr<Channel> channel;
    MirrorSender sender;
  };

  void require_wanted(MachineId peer) const;
  void listen();
  void await(const std::function<bool(const Peer&)>& condition);

  const VmId vm_;
  const Mirrors::Lease lease_;
  const std::function<bool(MachineId)> is_wanted_;
  MirrorUpdate update_;
  std::list<Peer> peers_;
  std::map<MachineId, Result> results_;
  Instant next_check_;
};

}  // namespace vmroam
