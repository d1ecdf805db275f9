#include "agent/links/links.hpp"

#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr uint64_t kAutomatic = 3;
// An earlier wish may arrive late and replace it, so each is told once more when those can no longer be on their way.
constexpr Duration kRepeatWishAfter = 10s;

PeerSettings wish_in(const wire::Message& message) {
  const wire::LinkWish& wish = message.link_wish();
  return {wish.metered() ? std::optional(LinkKind::metered) : std::nullopt, wish.limit_bytes_per_second(), ""};
}

}  // namespace

Links::Links(Loop& loop, RecordDatabase& database, Catalog& catalog, Mesh& mesh)
    : loop_(loop), database_(database), catalog_(catalog), mesh_(mesh), alarm_(loop, [this] { tell_wishes(); }) {
  for (Query rows = database.query("SELECT id, link, rate_limit, address FROM peer_settings"); rows.next();) {
    const auto peer = static_cast<MachineId>(rows.number(0));
    PeerSettings& settings = links_[peer].settings;
    if (rows.number(1) < kAutomatic) settings.link = static_cast<LinkKind>(rows.number(1));
    settings.limit_bytes_per_second = rows.number(2);
    settings.address = rows.bytes(3);
    mesh.routes().set_address(peer, settings.address);
  }
  mesh.session_changed.connect([this](MachineId peer) {
    Link& link = links_[peer];
    link.theirs.reset();
    link.route = RouteId::none;
    ++link.wish;
    alarm_.soon();
    changed();
  });
  mesh.routes().measured.connect([this](MachineId peer, RouteId route, Duration) {
    Link& link = links_[peer];
    const bool new_path = std::exchange(link.route, route) != route;
    if (new_path) link.classifier = {};
    link.classifier.note_round_trip(loop_.now(), mesh_.round_trip(peer));
    reclassify(link);
    if (new_path) changed();
    alarm_.soon();
  });
  mesh.handle(wire::Message::kLinkWish, [this](const Incoming& incoming) {
    Link& link = links_[incoming.from];
    link.theirs = wish_in(incoming.message);
    // It may have lost sight of us, and so our wish, without our noticing.
    wire::Message reply;
    fill_wish(link, reply);
    mesh_.reply(incoming, reply);
    changed();
  });
}

std::optional<LinkKind> Links::chosen_kind(const Link& link) const {
  return circumstances_.metered ? link.settings.link.value_or(LinkKind::metered) : link.settings.link;
}

void Links::fill_wish(const Link& link, wire::Message& out) const {
  out.mutable_link_wish()->set_metered(chosen_kind(link) == LinkKind::metered);
  out.mutable_link_wish()->set_limit_bytes_per_second(link.settings.limit_bytes_per_second);
}

void Links::tell_wishes() {
  for (const Member* member : catalog_.machines()) {
    const MachineId peer = member->id;
    Link& link = links_[peer];
    if (link.repeat_at <= loop_.now()) {
      link.repeat_at = kNever;
      if (link.told == link.wish) link.repetition = ++link.wish;
    }
    alarm_.at(link.repeat_at);
    if (!mesh_.reachable(peer) || link.telling || link.told == link.wish) continue;
    link.telling = true;
    wire::Message message;
    fill_wish(link, message);
    mesh_.request(peer, message, 2s, [this, &link, wish = link.wish](const Reply& reply) {
      link.telling = false;
      alarm_.after(reply.error ? 200ms : 0ms);
      if (reply.error || wish != link.wish) return;
      link.told = wish;
      if (wish != link.repetition) link.repeat_at = loop_.now() + kRepeatWishAfter;
      if (!link.theirs) link.theirs = wish_in(reply.message);
      changed();
    });
  }
}

void Links::reclassify(Link& link) {
  const LinkKind kind = link.classifier.kind(loop_.now()).value_or(link.measured);
  if (std::exchange(link.measured, kind) != kind) changed();
}

void Links::note_bulk(MachineId peer, uint64_t bytes, bool backlogged) {
  Link& link = links_[peer];
  link.classifier.note_bulk(loop_.now(), bytes, backlogged);
  reclassify(link);
}

PeerSettings Links::settings(MachineId peer) const {
  const auto found = links_.find(peer);
  return found == links_.end() ? PeerSettings() : found->second.settings;
}

void Links::set(MachineId peer, const PeerSettings& settings) {
  database_.transaction(Database::Commit::durable, [&] {
    database_.execute("INSERT OR REPLACE INTO peer_settings VALUES (?, ?, ?, ?)", number(peer),
                      settings.link ? static_cast<uint64_t>(*settings.link) : kAutomatic,
                      settings.limit_bytes_per_second, settings.address);
  });
  links_[peer].settings = settings;
  ++links_[peer].wish;
  mesh_.routes().set_address(peer, settings.address);
  alarm_.soon();
  changed();
}

void Links::set(const Circumstances& circumstances) {
  if (std::exchange(circumstances_, circumstances) == circumstances) return;
  for (auto& [peer, link] : links_) ++link.wish;
  alarm_.soon();
  changed();
}

bool Links::is_known(MachineId peer) const {
  const auto found = links_.find(peer);
  return found != links_.end() && found->second.theirs && found->second.route != RouteId::none;
}

bool Links::settled() const {
  return std::ranges::all_of(catalog_.machines(), [&](const Member* member) {
    if (!mesh_.reachable(member->id)) return true;
    return is_known(member->id) && links_.at(member->id).told == links_.at(member->id).wish;
  });
}

LinkKind Links::kind(MachineId peer) const {
  const auto found = links_.find(peer);
  if (found == links_.end()) return LinkKind::wan;
  const Link& link = found->second;
  if (link.theirs && link.theirs->link == LinkKind::metered) return LinkKind::metered;
  return chosen_kind(link).value_or(link.measured);
}

uint64_t Links::limit(MachineId peer) const {
  const auto found = links_.find(peer);
  if (found == links_.end()) return 0;
  const uint64_t ours = found->second.settings.limit_bytes_per_second;
  const uint64_t theirs = found->second.theirs.value_or(PeerSettings()).limit_bytes_per_second;
  return ours == 0 || theirs == 0 ? ours + theirs : std::min(ours, theirs);
}

std::vector<Neighbour> Links::neighbours(VmId vm) const {
  std::vector<Neighbour> result;
  for (const auto& [peer, link] : links_) {
    if (mesh_.reachable(peer) && is_known(peer))
      result.push_back({peer, kind(peer), mesh_.round_trip(peer), catalog_.report(vm, peer)});
  }
  std::ranges::stable_sort(result, {}, [](const Neighbour& n) { return std::pair(n.link, n.round_trip); });
  return result;
}

}  // namespace vmroam
