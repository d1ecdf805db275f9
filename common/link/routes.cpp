#include "common/link/routes.hpp"

#include "common/log.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kTick = 1s;
constexpr Duration kSparePingGap = 10s;
// A peer to which nothing but pings has gone for so long is pinged so many times less often.
constexpr Duration kIdleAfter = 10s;
constexpr int kIdleSlowdown = 5;
constexpr Duration kAnswerTimeout = 3500ms;
// libzmq gives up on some broken handshakes, and knows nothing of a network that swallows packets.
constexpr Duration kRedialAfter = 6s;
constexpr Duration kRelayAfter = 1500ms;
constexpr Duration kUnknownRoundTrip = 10s;
constexpr size_t kSamples = 4;
constexpr size_t kMaxRoutesPerPeer = 8 * kMaxAddresses;
constexpr const char* kDuplicateKeyRemedy =
    "Run 'vmctl down' on one of the two. To keep both, then run there: vmctl join TOKEN --again --name NAME";
constexpr std::array kLanes = {Lane::urgent, Lane::bulk};

size_t index_of(Lane lane) { return static_cast<size_t>(lane); }

Duration least_of(const std::vector<Duration>& samples) {
  return samples.empty() ? kUnknownRoundTrip : *std::ranges::min_element(samples);
}

}  // namespace

Routes::Routes(Loop& loop, Transport& transport, Catalog& catalog)
    : loop_(loop),
      transport_(transport),
      catalog_(catalog),
      incarnation_(loop.random() | 1),
      members_timer_(loop, [this] { follow_members(); }),
      choose_timer_(loop,
                    [this] {
                      for (const MachineId id : std::exchange(to_choose_, {})) choose(id);
                    }),
      tick_timer_(loop, [this] { tick(); }) {
  catalog.changed.connect([this](const RecordKey& key, MachineId) {
    if (key.kind == RecordKey::Kind::member) members_timer_.soon();
  });
  transport.connected.connect([this](RouteId id) { ping(id); });
  transport.broke.connect([this](RouteId id) { ping(id); });
  transport.received.connect([this](RouteId id, const PublicKey& key, ByteView header, ByteView payload) {
    receive(id, key, header, payload);
  });
  members_timer_.soon();
  tick_timer_.after(kTick);
}

void Routes::set_address(MachineId peer, const std::string& address) {
  peers_[peer].fixed_address = address;
  follow_members();
}

void Routes::set_visitors(std::set<PublicKey> keys) {
  visitors_ = std::move(keys);
  follow_members();
}

void Routes::leave() {
  for (const auto& [id, peer] : peers_) {
    wire::Message message;
    message.mutable_goodbye()->set_incarnation(incarnation_);
    send(id, Lane::urgent, RouteId::none, message, {});
  }
  left_ = true;
}

void Routes::follow_members() {
  ids_.clear();
  std::set<PublicKey> admitted = visitors_;
  const bool was_removed = catalog_.member(catalog_.self()) == nullptr;
  for (const Member* member : catalog_.members()) {
    if (member->id == catalog_.self() || was_removed) continue;
    Peer& peer = peers_[member->id];
    if (peer.key != member->key) peer.last_direct = loop_.now();
    peer.key = member->key;
    ids_[member->key] = member->id;
    admitted.insert(member->key);
  }
  transport_.admit(std::move(admitted));

  std::vector<MachineId> gone;
  for (auto& [id, peer] : peers_) {
    if (ids_.contains(peer.key)) {
      adjust_dials(id, peer);
    } else {
      gone.push_back(id);
    }
  }
  for (const MachineId id : gone) {
    for (auto it = routes_.begin(); it != routes_.end();) {
      const auto current = it++;
      if (current->second.peer == id) drop(current->first);
    }
    choose(id);
    peers_.erase(id);
  }
}

void Routes::adjust_dials(MachineId id, Peer& peer) {
  const Member* member = catalog_.member(id);
  if (member == nullptr) return;
  const Member* directory = catalog_.directory();
  const bool use_relay = relay_ && peer.fixed_address.empty() && !member->is_directory() && directory != nullptr &&
                         reachable(directory->id) && loop_.now() - peer.last_direct > kRelayAfter;
  std::map<std::pair<Lane, std::string>, bool> wanted;  // the value says "relayed"
  for (const Lane lane : kLanes) {
    for (const std::string& address :
         peer.fixed_address.empty() ? member->addresses : std::vector{peer.fixed_address}) {
      wanted[{lane, address}] = false;
    }
    if (use_relay) wanted[{lane, relay_(id, lane)}] = true;
  }
  for (auto it = routes_.begin(); it != routes_.end();) {
    const auto current = it++;
    const Route& route = current->second;
    if (route.peer == id && !route.address.empty() && wanted.erase({route.lane, route.address}) == 0)
      drop(current->first);
  }
  for (const auto& [place, relayed] : wanted) {
    Route& route = routes_[transport_.dial(peer.key, place.second)];
    route.peer = id;
    route.lane = place.first;
    route.address = place.second;
    route.relayed = relayed;
    route.last_heard = loop_.now();
  }
}

void Routes::tick() {
  tick_timer_.after(kTick);
  const Instant now = loop_.now();
  for (auto it = routes_.begin(); it != routes_.end();) {
    const RouteId id = it->first;
    Route& route = (it++)->second;
    const Peer& peer = peers_.at(route.peer);
    const RouteId in_use = peer.best[index_of(Lane::urgent)];
    const bool in_doubt = !routes_.contains(in_use) || routes_.at(in_use).unanswered_since < now - kTick / 2;
    const Duration gap =
        (id == in_use ? kTick : kSparePingGap) * (now - peer.last_used > kIdleAfter ? kIdleSlowdown : 1);
    const bool timed_out = route.works && route.unanswered_since < now - kAnswerTimeout;
    if (timed_out || (!route.works && now - route.last_heard > kRedialAfter)) {
      drop(id);
    } else if (in_doubt || now - route.last_pinged > gap - kTick / 2) {
      ping(id);
    }
  }
  for (auto& [id, peer] : peers_) {
    choose(id);
    adjust_dials(id, peer);
  }
}

void Routes::drop(RouteId id) {
  to_choose_.insert(routes_.at(id).peer);
  choose_timer_.soon();
  routes_.erase(id);
  transport_.close(id);
}

void Routes::choose(MachineId id) {
  const auto found = peers_.find(id);
  if (found == peers_.end()) return;
  Peer& peer = found->second;
  const std::array<RouteId, 2> before = peer.best;
  for (const Lane lane : kLanes) {
    // The right lane, then direct, then our own dial, then near. The one in use is not left for a small gain.
    const auto cost = [&](const std::pair<const RouteId, Route>& entry) {
      const Route& route = entry.second;
      const Duration distance = least_of(route.samples);
      return std::tuple(route.lane != lane, route.relayed, route.address.empty(),
                        entry.first == before.at(index_of(lane)) ? distance / 2 - 2ms : distance);
    };
    const std::pair<const RouteId, Route>* best = nullptr;
    for (const auto& entry : routes_) {
      if (entry.second.peer != id || !entry.second.works) continue;
      if (!entry.second.relayed) peer.last_direct = loop_.now();
      if (best == nullptr || cost(entry) < cost(*best)) best = &entry;
    }
    peer.best.at(index_of(lane)) = best == nullptr ? RouteId::none : best->first;
  }
  const RouteId in_use = peer.best[index_of(Lane::urgent)];
  if (in_use != RouteId::none && in_use != before[index_of(Lane::urgent)]) ping(in_use);
  if (std::exchange(peer.reachable, in_use != RouteId::none) != peer.reachable) {
    log::debug("{} is {}", catalog_.name_of(id), peer.reachable ? "in reach" : "out of reach");
    session_changed(id);
  }
}

void Routes::fill(wire::Ping& ping, const Route& route) const {
  ping.set_incarnation(incarnation_);
  ping.set_sender(number(catalog_.self()));
  ping.set_lane(static_cast<uint32_t>(route.lane));
  ping.set_relayed(route.relayed);
  ping.set_newest_protocol(kProtocolVersion);
}

void Routes::ping(RouteId id) {
  const auto found = routes_.find(id);
  if (found == routes_.end()) return;
  Route& route = found->second;
  wire::Message message;
  fill(*message.mutable_ping(), route);
  message.mutable_ping()->set_sent_us(loop_.now().time_since_epoch().count());
  route.last_pinged = loop_.now();
  if (transmit(id, message, {})) route.unanswered_since = std::min(route.unanswered_since, loop_.now());
}

bool Routes::transmit(RouteId id, wire::Message& message, ByteView payload) {
  if (left_) return false;
  Route& route = routes_.at(id);
  message.set_protocol(kProtocolVersion);
  const std::string header = message.SerializeAsString();
  if (transport_.send(id, bytes_of(header), payload)) {
    peers_.at(route.peer).traffic.sent_bytes += header.size() + payload.size();
    ++peers_.at(route.peer).traffic.sent_messages;
    return true;
  }
  if (std::exchange(route.works, false)) {
    route.last_heard = loop_.now();
    to_choose_.insert(route.peer);
    choose_timer_.soon();
  }
  return false;
}

bool Routes::send(MachineId peer, Lane lane, RouteId route, wire::Message& message, ByteView payload) {
  const auto try_on = [&](RouteId id) {
    const auto found = routes_.find(id);
    if (found == routes_.end() || found->second.peer != peer || !found->second.works) return false;
    const Route& chosen = found->second;
    peers_.at(peer).last_used = loop_.now();
    if (loop_.now() - std::max(chosen.last_heard, chosen.last_pinged) > kTick) ping(id);
    return transmit(id, message, payload);
  };
  return try_on(route) || try_on(best(peer, lane)) ||
         std::ranges::any_of(routes_, [&](const auto& entry) { return try_on(entry.first); });
}

void Routes::send_to_visitor(RouteId route, wire::Message& message) {
  message.set_protocol(kProtocolVersion);
  transport_.send(route, bytes_of(message.SerializeAsString()), {});
}

void Routes::receive(RouteId id, const PublicKey& key, ByteView header, ByteView payload) {
  if (left_) return;
  const auto message = parse<wire::Message>(text_of(header), "a message from a peer");
  const auto known = ids_.find(key);
  // A removal holds from the moment that it is recorded, before ids_ has followed.
  if (known == ids_.end() || catalog_.member(known->second) == nullptr) {
    if (visitors_.contains(key)) visited(key, id, message);
    return transport_.close(id);
  }
  const MachineId from = known->second;
  Peer& peer = peers_.at(from);
  peer.traffic.received_bytes += header.size() + payload.size();
  if (!routes_.contains(id)) {
    const auto is_theirs = [&](const auto& entry) { return entry.second.peer == from; };
    if (static_cast<size_t>(std::ranges::count_if(routes_, is_theirs)) >= kMaxRoutesPerPeer)
      return transport_.close(id);
    routes_[id].peer = from;
  }
  Route& route = routes_.at(id);
  route.last_heard = loop_.now();
  if (message.protocol() > kProtocolVersion) {
    // Our ping tells it which protocol to speak.
    peer.trouble = fmt::format("it speaks protocol {}, and this machine only {}. Upgrade vmroam here.",
                               message.protocol(), kProtocolVersion);
    if (loop_.now() - route.last_pinged > kTick / 2) ping(id);
    return;
  }
  peer.trouble.clear();
  route.unanswered_since = kNever;

  if (message.has_ping() || message.has_pong()) return take_ping(id, route, message);
  if (message.has_duplicate_key()) {
    if (duplicate_key_trouble().empty()) log::warning("another machine is using this one's key");
    duplicate_key_until_ = loop_.now() + kDuplicateKeyMemory;
    return end_session(from, RouteId::none);
  }
  if (message.has_goodbye()) {
    peer.incarnations.end(message.goodbye().incarnation());
    if (message.goodbye().incarnation() != peer.incarnation) return;  // from an incarnation before this one
    peer.departed_incarnation = peer.incarnation;
    return end_session(from, RouteId::none);
  }
  // Only a ping or a pong says which incarnation of the peer a route belongs to.
  if (!route.works && loop_.now() - route.last_pinged > kTick / 4) ping(id);
  if (peer.reachable) received(from, id, message, payload);
}

void Routes::take_ping(RouteId id, Route& route, const wire::Message& message) {
  const wire::Ping& theirs = message.has_ping() ? message.ping() : message.pong();
  const MachineId from = route.peer;
  Peer& peer = peers_.at(from);
  if (theirs.sender() != number(from)) {
    peer.trouble = "its key is used under another machine's name. Remove it, and let it join again.";
    return drop(id);
  }
  if (theirs.incarnation() == peer.departed_incarnation) return;
  peer.incarnations.note(theirs.incarnation(), loop_.now(),
                         Instant(Duration(message.has_pong() ? theirs.sent_us() : 0)));
  if (peer.incarnations.overlap(loop_.now())) {
    if (peer.reachable) end_session(from, RouteId::none);
    wire::Message notice;
    notice.mutable_duplicate_key();
    transmit(id, notice, {});
    return;
  }
  if (const uint64_t last = std::exchange(peer.incarnation, theirs.incarnation());
      last != 0 && last != peer.incarnation) {
    end_session(from, id);
  }
  if (route.address.empty()) {
    route.lane = theirs.lane() == 0 ? Lane::urgent : Lane::bulk;
    route.relayed = theirs.relayed();
  }
  const bool worked = std::exchange(route.works, true);

  if (message.has_ping()) {
    wire::Message pong;
    fill(*pong.mutable_pong(), route);
    pong.mutable_pong()->set_sent_us(theirs.sent_us());
    transmit(id, pong, {});
    if (!worked) choose(from);
    return;
  }
  const int64_t now_us = loop_.now().time_since_epoch().count();
  const Duration sample(now_us - std::clamp<int64_t>(theirs.sent_us(), now_us - kUnknownRoundTrip.count(), now_us));
  peer.last_answered = std::max(peer.last_answered, loop_.now() - sample);
  // The path may have changed, and should be classed soon.
  if (const Duration usual = least_of(route.samples); sample > 2 * usual + 5ms) peer.last_used = loop_.now();
  if (route.samples.size() == kSamples) route.samples.erase(route.samples.begin());
  route.samples.push_back(sample);
  if (route.samples.size() < kSamples) ping(id);
  choose(from);
  if (id == best(from, Lane::urgent)) measured(from, id, sample);
}

void Routes::end_session(MachineId id, RouteId except) {
  for (auto& [route_id, route] : routes_) {
    if (route.peer != id) continue;
    route.works = false;
    route.last_heard = loop_.now();
    route.samples.clear();
    if (except != RouteId::none && route_id != except) ping(route_id);
  }
  choose(id);
}

bool Routes::reachable(MachineId peer) const {
  const auto found = peers_.find(peer);
  return found != peers_.end() && found->second.reachable;
}

void Routes::probe() {
  for (const auto& [id, peer] : peers_) ping(peer.best[index_of(Lane::urgent)]);
}

bool Routes::has_answered_since(MachineId peer, Instant since) const {
  return reachable(peer) && peers_.at(peer).last_answered >= since;
}

RouteId Routes::best(MachineId peer, Lane lane) const {
  const auto found = peers_.find(peer);
  return found == peers_.end() ? RouteId::none : found->second.best.at(index_of(lane));
}

bool Routes::relayed(MachineId peer) const {
  const auto found = routes_.find(best(peer, Lane::urgent));
  return found != routes_.end() && found->second.relayed;
}

bool Routes::has_own_route(MachineId peer) const {
  const auto found = routes_.find(best(peer, Lane::urgent));
  return found != routes_.end() && !found->second.address.empty() && found->second.samples.size() == kSamples;
}

Duration Routes::round_trip(MachineId peer) const {
  const auto found = routes_.find(best(peer, Lane::urgent));
  return found == routes_.end() ? kUnknownRoundTrip : least_of(found->second.samples);
}

Routes::Traffic Routes::traffic(MachineId peer) const {
  const auto found = peers_.find(peer);
  return found == peers_.end() ? Traffic{} : found->second.traffic;
}

std::string Routes::trouble(MachineId peer) const {
  const auto found = peers_.find(peer);
  if (found == peers_.end()) return "";
  if (!found->second.incarnations.overlap(loop_.now())) return found->second.trouble;
  return fmt::format("two machines use the key of {}, because its data folder was copied. {}", catalog_.name_of(peer),
                     kDuplicateKeyRemedy);
}

std::string Routes::duplicate_key_trouble() const {
  if (loop_.now() >= duplicate_key_until_) return "";
  return fmt::format(
      "another machine uses this one's key, because the data folder was copied, so the others talk to neither. {}",
      kDuplicateKeyRemedy);
}

}  // namespace vmroam
