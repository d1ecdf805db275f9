#include "agent/guests/mirror_round.hpp"

#include "agent/guests/memory_stream.hpp"
#include "common/os/event_loop.hpp"

namespace vmroam {
namespace {

// A peer may have a large mirror to read from a slow disk.
constexpr Duration kInvitationTimeout = 4min;

uint64_t round_budget_bytes(const Channel& channel) { return std::max(3 * channel.window_bytes(), 256 * kKiB); }

}  // namespace

void MirrorRound::require_wanted(MachineId peer) const {
  if (lease_->is_wanted || !is_wanted_(peer)) fail("it is no longer wanted");
}

bool MirrorRound::invite(const std::shared_ptr<Channel>& channel, bool is_near) {
  wire::ChannelMessage message;
  message.mutable_opening()->set_purpose(wire::Opening::MIRROR);
  message.mutable_opening()->set_vm(number(vm_));
  describe_mirror(lease_->mirror, *message.mutable_opening()->mutable_mirror());
  channel->send(message);
  const Outcome error = attempt([&] {
    for (const Instant deadline = real_now() + kInvitationTimeout; !channel->receive(message, 50ms);) {
      if (real_now() > deadline) fail("it has gone quiet");
      require_wanted(channel->peer());
    }
  });
  if (error && error->what() != kUnknownOpening) throw Error(*error);
  if (error || !message.has_mirror_reply() || message.mirror_reply().refused()) return false;
  peers_.push_back(
      {channel, {lease_->mirror, message.mirror_reply(), is_near, std::bind_front(&Channel::send, channel)}});
  update_.senders.push_back(&peers_.back().sender);
  return true;
}

void MirrorRound::listen() {
  const bool checks = lease_->is_wanted || real_now() >= next_check_;
  if (checks) next_check_ = real_now() + 50ms;
  peers_.remove_if([&](Peer& peer) {
    Result& result = results_[peer.channel->peer()];
    result.error = attempt([&] {
      if (checks) require_wanted(peer.channel->peer());
      for (wire::ChannelMessage message; peer.channel->receive(message, 0s);) peer.sender.handle(message);
      peer.sender.pump(round_budget_bytes(*peer.channel));
    });
    // A failure of our own mirror leaves nothing to go on with.
    if (result.error && !lease_->mirror.is_loaded()) throw Error(*result.error);
    result.sent_bytes = peer.sender.done_bytes();
    return result.error && std::erase(update_.senders, &peer.sender) != 0;
  });
  if (peers_.empty()) fail("no peer is left");
}

void MirrorRound::await(const std::function<bool(const Peer&)>& condition) {
  for (listen(); !std::ranges::all_of(peers_, condition); listen())
    wait_readable({std::ranges::find_if_not(peers_, condition)->channel->fd()}, 20ms);
}

std::map<MachineId, MirrorRound::Result> MirrorRound::run(const GuestPages& pages, const LostWrites::Visit& seen) {
  if (peers_.empty()) return {};
  const Mirror& mirror = lease_->mirror;
  // The mirror stays only a little ahead of the peers' if it can, for a round that is broken off leaves them apart.
  const auto has_room = [&](const Peer& peer) {
    return !pages.ram() || peer.sender.backlog_bytes() < 4 * round_budget_bytes(*peer.channel);
  };
  uint64_t count = 0;
  const auto take = [&](uint64_t number, ByteView page) {
    seen(number, page);
    update_.sweep(number, page);
    if (++count % 64 == 0) await(has_room);
  };
  const Outcome error = attempt([&] {
    update_.sweep_to(
        pages.visit_every(1, take, [&](uint64_t number) { return mirror.tag_at(number) != kTagOfZeroes; }));
    update_.end_sweep();
    await([](const Peer& peer) { return peer.sender.is_idle(); });
  });
  for (const Peer& peer : peers_) results_[peer.channel->peer()].error = error;
  return results_;
}

}  // namespace vmroam
