#include "agent/links/links.hpp"

#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr uint64_t kAutomatic = 3;
// Earlier settings may arrive late and replace them, so they are sent once more when those can no longer be on their
// way.
constexpr Duration kRepeatSettingsAfter = 10s;

PeerSettings settings_in(const wire::Message& message) {
  const wire::LinkSettings& theirs = message.link_settings();
  return {theirs.metered() ? std::optional(LinkKind::metered) : std::nullopt, theirs.limit_bytes_per_second(), ""};
}

}  // namespace

Links::Links(Loop& loop, RecordDatabase& database, Catalog& catalog, Mesh& mesh)
    : loop_(loop), database_(database), catalog_(catalog), mesh_(mesh), timer_(loop, [this] { send_settings(); }) {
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
    ++link.revision;
    timer_.soon();
    changed();
  });
  mesh.routes().measured.connect([this](MachineId peer, RouteId route, Duration) {
    Link& link = links_[peer];
    const bool new_path = std::exchange(link.route, route) != route;
    if (new_path) link.classifier = {};
    link.classifier.note_round_trip(loop_.now(), mesh_.round_trip(peer));
    reclassify(link);
    if (new_path) changed();
    timer_.soon();
  });
  mesh.handle(wire::Message::kLinkSettings, [this](const Incoming& incoming) {
    Link& link = links_[incoming.from];
    link.theirs = settings_in(incoming.message);
    // It may have lost sight of us, and so our settings, without our noticing.
    wire::Message reply;
    fill_settings(link, reply);
    mesh_.reply(incoming, reply);
    changed();
  });
}

std::optional<LinkKind> Links::chosen_kind(const Link& link) const {
  return machine_state_.metered ? link.settings.link.value_or(LinkKind::metered) : link.settings.link;
}

void Links::fill_settings(const Link& link, wire::Message& out) const {
  out.mutable_link_settings()->set_metered(chosen_kind(link) == LinkKind::metered);
  out.mutable_link_settings()->set_limit_bytes_per_second(link.settings.limit_bytes_per_second);
}

void Links::send_settings() {
  for (const Member* member : catalog_.machines()) {
    const MachineId peer = member->id;
    Link& link = links_[peer];
    if (link.repeat_at <= loop_.now()) {
      link.repeat_at = kNever;
      if (link.sent_revision == link.revision) link.repeated_revision = ++link.revision;
    }
    timer_.at(link.repeat_at);
    if (!mesh_.reachable(peer) || link.is_sending || link.sent_revision == link.revision) continue;
    link.is_sending = true;
    wire::Message message;
    fill_settings(link, message);
    mesh_.request(peer, message, 2s, [this, &link, revision = link.revision](const Reply& reply) {
      link.is_sending = false;
      timer_.after(reply.error ? 200ms : 0ms);
      if (reply.error || revision != link.revision) return;
      link.sent_revision = revision;
      if (revision != link.repeated_revision) link.repeat_at = loop_.now() + kRepeatSettingsAfter;
      if (!link.theirs) link.theirs = settings_in(reply.message);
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
  ++links_[peer].revision;
  mesh_.routes().set_address(peer, settings.address);
  timer_.soon();
  changed();
}

void Links::set(const MachineState& machine_state) {
  if (std::exchange(machine_state_, machine_state) == machine_state) return;
  for (auto& [peer, link] : links_) ++link.revision;
  timer_.soon();
  changed();
}

bool Links::is_known(MachineId peer) const {
  const auto found = links_.find(peer);
  return found != links_.end() && found->second.theirs && found->second.route != RouteId::none;
}

bool Links::are_kinds_known() const {
  return std::ranges::all_of(catalog_.machines(), [&](const Member* member) {
    if (!mesh_.reachable(member->id)) return true;
    return is_known(member->id) && links_.at(member->id).sent_revision == links_.at(member->id).revision;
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
