#include "agent/links/bulk_messages.hpp"

#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kAckTimeout = 2s;
// Timers are this coarse, so a sender may make up for this much at once.
constexpr Duration kBurst = 2ms;

size_t index_of(BulkMessages::TrafficClass traffic_class) { return static_cast<size_t>(traffic_class); }

}  // namespace

BulkMessages::BulkMessages(Loop& loop, Mesh& mesh, Links& links)
    : loop_(loop),
      mesh_(mesh),
      links_(links),
      // A late fragment from before a restart must never be taken for part of a new bulk message.
      last_id_(loop.random() >> 8),
      timer_(loop, [this] { pump(); }) {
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
    timer_.soon();
  });
}

void BulkMessages::send(MachineId peer, RouteId route, TrafficClass traffic_class, wire::Message& message,
                        Bytes payload) {
  if (!mesh_.reachable(peer)) return;
  Outbox& outbox = outboxes_[peer];
  if (route == RouteId::none)
    route = mesh_.routes().works(outbox.route) ? outbox.route : mesh_.routes().best(peer, Lane::bulk);
  // Fragments on two connections could overtake each other.
  const bool busy =
      (outbox.queued_bytes != 0 || outbox.sent != outbox.acknowledged) && mesh_.routes().works(outbox.route);
  if (!busy && std::exchange(outbox.route, route) != route) outbox.pacer = {};
  BulkMessage bulk{++last_id_, static_cast<uint32_t>(payload.size()), std::move(payload), 0};
  const std::string header = message.SerializeAsString();
  bulk.bytes.insert(bulk.bytes.end(), header.begin(), header.end());
  outbox.queued_bytes += bulk.bytes.size();
  outbox.queues.at(index_of(traffic_class)).push_back(std::move(bulk));
  timer_.soon();
}

uint64_t BulkMessages::queued_bytes(MachineId peer) const {
  const auto found = outboxes_.find(peer);
  return found == outboxes_.end() ? 0 : found->second.queued_bytes;
}

uint64_t BulkMessages::window_bytes(MachineId peer) const {
  const auto found = outboxes_.find(peer);
  return (found == outboxes_.end() ? Pacer() : found->second.pacer).window_bytes();
}

Instant BulkMessages::last_progress(MachineId peer, TrafficClass traffic_class) const {
  const auto found = inboxes_.find(peer);
  if (found == inboxes_.end()) return {};
  const auto& [foreground, background] = found->second.last_progress;
  return traffic_class == TrafficClass::foreground ? foreground : std::max(foreground, background);
}

void BulkMessages::pump() {
  for (auto& [peer, outbox] : outboxes_) timer_.at(pump(peer, outbox));
}

Instant BulkMessages::pump(MachineId peer, Outbox& outbox) {
  while (outbox.queued_bytes != 0) {
    const Instant now = loop_.now();
    if (outbox.sent == outbox.acknowledged) outbox.last_ack = now;
    if (outbox.sent - outbox.acknowledged >= outbox.pacer.window_bytes()) {
      if (now < outbox.last_ack + kAckTimeout) return outbox.last_ack + kAckTimeout;
      outbox.acknowledged = outbox.sent;  // they were lost with their connection
      outbox.pacer = {};
      continue;
    }
    const bool foreground = !outbox.queues[index_of(TrafficClass::foreground)].empty();
    const Instant due = foreground ? outbox.next_send : std::max(outbox.next_send, outbox.next_background);
    if (now < due) return due;
    send_fragment(peer, outbox, foreground ? TrafficClass::foreground : TrafficClass::background);
  }
  return kNever;
}

void BulkMessages::send_fragment(MachineId peer, Outbox& outbox, TrafficClass traffic_class) {
  const Instant now = loop_.now();
  std::deque<BulkMessage>& queue = outbox.queues.at(index_of(traffic_class));
  BulkMessage& bulk = queue.front();
  const uint64_t limit = traffic_class == TrafficClass::background ? links_.limit(peer) : 0;
  uint64_t size = std::min<uint64_t>(outbox.pacer.fragment_bytes(), bulk.bytes.size() - bulk.done);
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
  fragment.set_bulk_id(bulk.id);
  fragment.set_header_bytes(static_cast<uint32_t>(bulk.bytes.size()) - bulk.payload_bytes);
  fragment.set_total_bytes(static_cast<uint32_t>(bulk.bytes.size()));
  fragment.set_offset(static_cast<uint32_t>(bulk.done));
  fragment.set_position(outbox.sent);
  fragment.set_sent_us(now.time_since_epoch().count());
  fragment.set_backlogged(limit == 0 && outbox.queued_bytes != 0);
  fragment.set_background(traffic_class == TrafficClass::background);
  mesh_.routes().send(peer, Lane::bulk, outbox.route, message, ByteView(bulk.bytes).subspan(bulk.done, size));
  if ((bulk.done += size) == bulk.bytes.size()) queue.pop_front();
  links_.note_bulk(peer, size, fragment.backlogged());
}

void BulkMessages::take_ack(const Incoming& incoming) {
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
  timer_.soon();
}

void BulkMessages::take_fragment(const Incoming& incoming) {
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
  const size_t traffic_class = index_of(fragment.background() ? TrafficClass::background : TrafficClass::foreground);
  // With nothing behind it, it is no reason to go on waiting for a bulk message that may be lost.
  if (fragment.background() || fragment.backlogged()) inbox.last_progress.at(traffic_class) = loop_.now();
  BulkMessage& partial = inbox.partial.at(traffic_class);
  if (fragment.offset() == 0) {
    partial = {fragment.bulk_id(), 0, {}, 0};
    partial.bytes.reserve(fragment.total_bytes());
  }
  if (partial.id != fragment.bulk_id() || partial.bytes.size() != fragment.offset()) return;
  partial.bytes.insert(partial.bytes.end(), incoming.payload.begin(), incoming.payload.end());
  if (partial.bytes.size() != fragment.total_bytes()) return;

  const BulkMessage whole = std::exchange(partial, {});
  const auto message =
      parse<wire::Message>(text_of(ByteView(whole.bytes).last(fragment.header_bytes())), "a bulk message");
  if (message.has_fragment()) fail("received a bulk message made of fragments");
  mesh_.deliver({{incoming.from, incoming.route, message.request()},
                 message,
                 ByteView(whole.bytes).first(whole.bytes.size() - fragment.header_bytes())});
}

}  // namespace vmroam
