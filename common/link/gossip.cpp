#include "common/link/gossip.hpp"

#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kReplyTimeout = 3s;
constexpr Duration kRetryDelay = 250ms;
// A report goes back to its author too, who may have forgotten it in a crash and must then outdo it.
constexpr Duration kEchoDelay = 30s;
constexpr Duration kAttention = 5s;
constexpr size_t kMaxRecordsPerMessage = 128;

// Others' reports mostly arrive from their authors, so passing them on can wait. Each goes to each peer, so a large
// fleet waits longer.
Duration forwarding_delay(size_t peers) {
  return std::clamp<Duration>(static_cast<int>(peers * peers) * 40ms, 1s, 30s);
}

// Our own reports go at once to near peers, and about twice a second to far ones.
Duration report_gap(Duration round_trip) { return round_trip < 5ms ? 0s : std::min<Duration>(10 * round_trip, 1s); }

}  // namespace

Gossip::Gossip(Loop& loop, Mesh& mesh, Catalog& catalog)
    : loop_(loop), mesh_(mesh), catalog_(catalog), timer_(loop, [this] { step(); }) {
  catalog.changed.connect([this](const RecordKey& key, MachineId source) { note_change(key, source); });
  mesh.session_changed.connect([this](MachineId id) { note_session(id); });
  mesh.handle(wire::Message::kRecords, [this](const Incoming& incoming) { receive(incoming); });
}

bool Gossip::is_foreign_report(const RecordKey& key) const {
  return key.kind == RecordKey::Kind::report && key.machine != catalog_.self();
}

// What the primary has can be had from there, unless we are much nearer.
bool Gossip::needs_progress(MachineId peer, VmId vm) const {
  const MachineId primary = catalog_.vm(vm) != nullptr ? catalog_.vm(vm)->term.primary : MachineId::none;
  const Member* member = catalog_.member(peer);
  return peer == primary || !mesh_.reachable(primary) || member == nullptr || member->is_directory() ||
         loop_.now() < peers_.at(peer)->waits_until || mesh_.round_trip(primary) > 2 * mesh_.round_trip(peer) + 5ms;
}

void Gossip::note_change(const RecordKey& key, MachineId source) {
  ++changes_;
  for (auto& [id, peer] : peers_) {
    const bool is_echo = is_foreign_report(key) && id == key.machine;
    if (id == source && !is_echo) continue;
    Unsent unsent{loop_.now(), changes_};
    if (is_foreign_report(key)) {
      unsent = {loop_.now() + (is_echo ? kEchoDelay : forwarding_delay(peers_.size())), 0};
    } else if (key.kind == RecordKey::Kind::report) {
      unsent.due = peer->last_sent + report_gap(mesh_.round_trip(id));
    }
    const bool is_second_hand = merging_ && key.kind == RecordKey::Kind::vm;
    // In a small fleet that is no delay.
    if (!is_foreign_report(key) && (is_second_hand || (catalog_.is_news_of_progress() && !needs_progress(id, key.vm))))
      unsent.due = std::max(unsent.due, loop_.now() + forwarding_delay(peers_.size()) - forwarding_delay(0));
    Instant& due = peer->unsent.try_emplace(key, unsent).first->second.due;
    if (!is_foreign_report(key)) due = std::min(due, unsent.due);
    timer_.at(due);
  }
}

void Gossip::note_session(MachineId id) {
  peers_.erase(id);
  if (!mesh_.reachable(id)) return catalog_.save_reports_soon();
  auto peer = std::make_shared<Peer>();
  for (const RecordKey& key : catalog_.keys()) peer->unsent[key] = {loop_.now(), 1};
  peers_[id] = peer;
  timer_.soon();
}

void Gossip::receive(const Incoming& incoming) {
  const wire::Records& records = incoming.message.records();
  merging_ = true;
  const Outcome error = attempt([&] { catalog_.merge(records, incoming.from); });
  merging_ = false;
  if (error) throw Error(*error);
  const size_t count = records.members_size() + records.vms_size() + records.reports_size();
  if (const auto peer = peers_.find(incoming.from); peer != peers_.end() && count < kMaxRecordsPerMessage) {
    peer->second->heard = true;
  }
  mesh_.reply_done(incoming);
}

void Gossip::send_now() {
  awaited_change_ = changes_;
  for (auto& [id, peer] : peers_) {
    for (auto& [key, unsent] : peer->unsent) {
      if (unsent.change != 0) unsent.due = loop_.now();
    }
  }
  timer_.soon();
}

void Gossip::attend(MachineId peer) {
  const auto found = peers_.find(peer);
  if (found == peers_.end() || std::exchange(found->second->waits_until, loop_.now() + kAttention) > loop_.now())
    return;
  for (auto& [key, unsent] : found->second->unsent) {
    if (unsent.change != 0) unsent.due = loop_.now();
  }
  timer_.soon();
}

bool Gossip::is_acknowledged() const {
  const auto awaited = [&](const auto& entry) {
    return entry.second.change != 0 && entry.second.change <= awaited_change_;
  };
  return std::ranges::none_of(peers_, [&](const auto& peer) {
    return std::ranges::any_of(peer.second->unsent, awaited) || std::ranges::any_of(peer.second->in_flight, awaited);
  });
}

bool Gossip::heard_from(MachineId peer) const {
  const auto found = peers_.find(peer);
  return found != peers_.end() && found->second->heard;
}

void Gossip::step() {
  for (auto& [id, peer] : peers_) {
    if (!peer->in_flight.empty()) continue;
    Instant due = kNever;
    for (const auto& [key, unsent] : peer->unsent) due = std::min(due, unsent.due);
    if (due <= loop_.now()) {
      send(id, *peer);
    } else {
      timer_.at(due);
    }
  }
}

void Gossip::send(MachineId id, Peer& peer) {
  // Keys sort members before VMs before reports, so a record never arrives ahead of those that it names.
  wire::Message message;
  wire::Records& records = *message.mutable_records();
  const bool with_foreign_reports = std::ranges::any_of(peer.unsent, [&](const auto& entry) {
    return is_foreign_report(entry.first) && entry.second.due <= loop_.now();
  });
  for (auto it = peer.unsent.begin(); it != peer.unsent.end() && peer.in_flight.size() < kMaxRecordsPerMessage;) {
    if (is_foreign_report(it->first) && !with_foreign_reports) {
      ++it;
      continue;
    }
    catalog_.add_to(records, it->first);
    peer.in_flight.insert(peer.unsent.extract(it++));
  }
  peer.last_sent = loop_.now();
  mesh_.request(id, message, kReplyTimeout, [this, weak = std::weak_ptr(peers_.at(id))](const Reply& reply) {
    const std::shared_ptr<Peer> same_session = weak.lock();
    if (!same_session) return;
    for (const auto& [key, unsent] : std::exchange(same_session->in_flight, {})) {
      if (reply.error) same_session->unsent[key] = {loop_.now() + kRetryDelay, unsent.change};
    }
    timer_.soon();
  });
}

}  // namespace vmroam
