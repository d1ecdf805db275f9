#include "agent/links/bulk_messages.hpp"

#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kAckTimeout = 2s;
// Timers are this coarse, so a sender may make up for this much at once.
constexpr Duration kBurst = 2ms;

size_t index_of(Parcels::Ground ground) { return static_cast<size_t>(ground); }

}  // namespace

Parcels::Parcels(Loop& loop, Mesh& mesh, Links& links)
    : loop_(loop),
      mesh_(mesh),
      links_(links),
      // A late fragment from before a restart must never be taken for part of a new parcel.
      last_parcel_(loop.random() >> 8),
      alarm_(loop, [this] { pump(); }) {
  mesh.handle(wire::Message::kFragment, [this](const Incoming& incoming) { take_fragment(incoming); });
  mesh.handle(wire::Message::kFragmentAck, [this](const Incoming& incoming) { take_ack(incoming); });
  mesh.session_changed.connect([this](MachineId peer) {
    outboxes_.erase(peer);
    inboxes_.erase(peer);
  });
  links.changed.connect([this] {
    // So that a limit that was lifted ends at once.
    for (auto& [peer, outbox] : outboxes_)
      outbox.next_background = std::min(outbox.next_background, loop_.now() + 100ms);
    alarm_.soon();
  });
}

void Parcels::send(MachineId peer, RouteId route, Ground ground, wire::Message& message, Bytes payload) {
  if (!mesh_.reachable(peer)) return;
  Outbox& outbox = outboxes_[peer];
  if (route == RouteId::none)
    route = mesh_.routes().works(outbox.route) ? outbox.route : mesh_.routes().best(peer, Lane::bulk);
  // Fragments on two connections could overtake each other.
  const bool busy =
      (outbox.queued_bytes != 0 || outbox.sent != outbox.acknowledged) && mesh_.routes().works(outbox.route);
  if (!busy && std::exchange(outbox.route, route) != route) outbox.pacer = {};
  Parcel parcel{++last_parcel_, static_cast<uint32_t>(payload.size()), std::move(payload), 0};
  const std::string header = message.SerializeAsString();
  parcel.bytes.insert(parcel.bytes.end(), header.begin(), header.end());
  outbox.queued_bytes += parcel.bytes.size();
  outbox.queues.at(index_of(ground)).push_back(std::move(parcel));
  alarm_.soon();
}

uint64_t Parcels::queued_bytes(MachineId peer) const {
  const auto found = outboxes_.find(peer);
  return found == outboxes_.end() ? 0 : found->second.queued_bytes;
}

uint64_t Parcels::window_bytes(MachineId peer) const {
  const auto found = outboxes_.find(peer);
  return (found == outboxes_.end() ? Pacer() : found->second.pacer).window_bytes();
}

Instant Parcels::last_progress(MachineId peer, Ground ground) const {
  const auto found = inboxes_.find(peer);
  if (found == inboxes_.end()) return {};
  const auto& [foreground, background] = found->second.last_progress;
  return ground == Ground::foreground ? foreground : std::max(foreground, background);
}

void Parcels::pump() {
  for (auto& [peer, outbox] : outboxes_) alarm_.at(pump(peer, outbox));
}

Instant Parcels::pump(MachineId peer, Outbox& outbox) {
  while (outbox.queued_bytes != 0) {
    const Instant now = loop_.now();
    if (outbox.sent == outbox.acknowledged) outbox.last_ack = now;
    if (outbox.sent - outbox.acknowledged >= outbox.pacer.window_bytes()) {
      if (now < outbox.last_ack + kAckTimeout) return outbox.last_ack + kAckTimeout;
      outbox.acknowledged = outbox.sent;  // they were lost with their connection
      outbox.pacer = {};
      continue;
    }
    const bool foreground = !outbox.queues[index_of(Ground::foreground)].empty();
    const Instant due = foreground ? outbox.next_send : std::max(outbox.next_send, outbox.next_background);
    if (now < due) return due;
    send_fragment(peer, outbox, foreground ? Ground::foreground : Ground::background);
  }
  return kNever;
}

void Parcels::send_fragment(MachineId peer, Outbox& outbox, Ground ground) {
  const Instant now = loop_.now();
  std::deque<Parcel>& queue = outbox.queues.at(index_of(ground));
  Parcel& parcel = queue.front();
  const uint64_t limit = ground == Ground::background ? links_.limit(peer) : 0;
  uint64_t size = std::min<uint64_t>(outbox.pacer.fragment_bytes(), parcel.bytes.size() - parcel.done);
  if (limit != 0) {
    size = std::min(size, limit / 10 + 1);
    outbox.next_background = std::max(outbox.next_background, now - kBurst) +
                             from_seconds(static_cast<double>(size) / static_cast<double>(limit));
  }
  outbox.next_send = std::max(outbox.next_send, now - kBurst) + outbox.pacer.spacing(size);
  outbox.queued_bytes -= size;
  outbox.sent += size;

  wire::Message message;
  wire::Fragment& fragment = *message.mutable_fragment();
  fragment.set_parcel(parcel.id);
  fragment.set_header_bytes(static_cast<uint32_t>(parcel.bytes.size()) - parcel.payload_bytes);
  fragment.set_total_bytes(static_cast<uint32_t>(parcel.bytes.size()));
  fragment.set_offset(static_cast<uint32_t>(parcel.done));
  fragment.set_position(outbox.sent);
  fragment.set_sent_us(now.time_since_epoch().count());
  fragment.set_backlogged(limit == 0 && outbox.queued_bytes != 0);
  fragment.set_background(ground == Ground::background);
  mesh_.routes().send(peer, Lane::bulk, outbox.route, message, ByteView(parcel.bytes).subspan(parcel.done, size));
  if ((parcel.done += size) == parcel.bytes.size()) queue.pop_front();
  links_.note_bulk(peer, size, fragment.backlogged());
}

void Parcels::take_ack(const Incoming& incoming) {
  const auto found = outboxes_.find(incoming.from);
  const wire::FragmentAck& ack = incoming.message.fragment_ack();
  if (found == outboxes_.end() || ack.position() <= found->second.acknowledged || ack.position() > found->second.sent)
    return;
  Outbox& outbox = found->second;
  const Instant now = loop_.now();
  const bool wanting = 2 * (outbox.sent - outbox.acknowledged) >= outbox.pacer.window_bytes();
  outbox.pacer.note_ack(now, std::clamp(Instant(Duration(ack.sent_us())), now - 1min, now), wanting);
  outbox.acknowledged = ack.position();
  outbox.last_ack = now;
  alarm_.soon();
}

void Parcels::take_fragment(const Incoming& incoming) {
  const wire::Fragment& fragment = incoming.message.fragment();
  if (fragment.total_bytes() > 2 * kMaxFrameBytes || fragment.header_bytes() > fragment.total_bytes() ||
      fragment.offset() + incoming.payload.size() > fragment.total_bytes()) {
    fail("received a malformed fragment");
  }
  wire::Message ack;
  ack.mutable_fragment_ack()->set_position(fragment.position());
  ack.mutable_fragment_ack()->set_sent_us(fragment.sent_us());
  mesh_.routes().send(incoming.from, Lane::bulk, incoming.route, ack, {});
  links_.note_bulk(incoming.from, incoming.payload.size(), fragment.backlogged());

  Inbox& inbox = inboxes_[incoming.from];
  const size_t ground = index_of(fragment.background() ? Ground::background : Ground::foreground);
  // With nothing behind it, it is no reason to go on waiting for a parcel that may be lost.
  if (fragment.background() || fragment.backlogged()) inbox.last_progress.at(ground) = loop_.now();
  Parcel& partial = inbox.partial.at(ground);
  if (fragment.offset() == 0) {
    partial = {fragment.parcel(), 0, {}, 0};
    partial.bytes.reserve(fragment.total_bytes());
  }
  if (partial.id != fragment.parcel() || partial.bytes.size() != fragment.offset()) return;
  partial.bytes.insert(partial.bytes.end(), incoming.payload.begin(), incoming.payload.end());
  if (partial.bytes.size() != fragment.total_bytes()) return;

  const Parcel whole = std::exchange(partial, {});
  const auto message = parse<wire::Message>(text_of(ByteView(whole.bytes).last(fragment.header_bytes())), "a parcel");
  if (message.has_fragment()) fail("received a parcel of fragments");
  mesh_.deliver({{incoming.from, incoming.route, message.request()},
                 message,
                 ByteView(whole.bytes).first(whole.bytes.size() - fragment.header_bytes())});
}

}  // namespace vmroam
