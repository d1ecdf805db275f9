#include <csignal>
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/whereabouts.hpp"
#include "common/fleet/token.hpp"
#include "common/text.hpp"
#include "common/units.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam::commands {
namespace {

// How long an agent that has just started gives the others to answer.
constexpr Duration kFirstContact = 1500ms;
constexpr Duration kLastSync = 3s;

Json describe_peer(Core& core, const Member& member) {
  const Links& links = core.replication.services().links;
  const Routes& routes = core.mesh.routes();
  const bool reachable = routes.reachable(member.id);
  const PeerSettings settings = links.settings(member.id);
  Json peer = {{"name", member.name},
               {"link", name_of(links.kind(member.id))},
               {"reachable", reachable},
               {"rtt_ms", reachable ? Json(static_cast<double>(routes.round_trip(member.id).count()) / 1000) : Json()},
               {"sent_bytes", routes.traffic(member.id).sent_bytes},
               {"received_bytes", routes.traffic(member.id).received_bytes},
               {"relayed", routes.relayed(member.id)},
               {"link_setting", settings.link ? name_of(*settings.link) : "auto"},
               {"limit_bytes_per_second", links.limit(member.id)},
               {"addresses", settings.address.empty() ? member.addresses : std::vector{settings.address}}};
  if (const std::string trouble = routes.trouble(member.id); !trouble.empty()) peer["trouble"] = trouble;
  return peer;
}

MachineId other_machine(Call& call) {
  const MachineId peer = call.peer("name");
  if (peer == call.core.catalog.self())
    fail(Failure::usage, "{} is this machine. Run that on another one.", call.host.name_of(peer));
  return peer;
}

std::optional<LinkKind> parse_link(const std::string& text) {
  for (const LinkKind kind : {LinkKind::lan, LinkKind::wan, LinkKind::metered}) {
    if (lowercase(text) == name_of(kind)) return kind;
  }
  if (lowercase(text) != "auto")
    fail(Failure::usage, "'{}' is not a kind of link. Use auto, lan, wan or metered.", text);
  return std::nullopt;
}

// True if a LAN peer is about to have all of a VM that only we have, so that it could be parked.
bool sync_is_under_way(Core& core, const VmRecord& record) {
  const Links& links = core.replication.services().links;
  const Replica& replica = core.replication.at(record.id).replica;
  if (record.term.primary != core.catalog.self() || record.is_reserved() || core.runs.is_in_use(record.id))
    return false;
  const CheckpointId latest = mark_of(replica.latest().checkpoint()).id;
  bool coming = false;
  for (const Neighbour& peer : links.neighbours(record.id)) {
    if (core.catalog.is_cache(peer.id)) continue;
    if (peer.report != nullptr && peer.report->complete.id == latest && !core.store.is_dirty(record.id)) return false;
    coming = coming || (peer.link == LinkKind::lan && links.limit(peer.id) == 0);
  }
  return coming;
}

}  // namespace

Json hello(Call& call) {
  Core& core = call.core;
  const auto heard = [&](const Member* member) {
    return member->id == core.catalog.self() || core.gossip.heard_from(member->id);
  };
  if (call.flag("needs_directory") && !call.wait(kReachPatience, [&] {
        return core.catalog.directory() != nullptr && heard(core.catalog.directory());
      })) {
    call.notice("the directory does not answer yet. 'vmctl status' shows when it does.");
  }
  call.wait(kFirstContact, [&] { return std::ranges::all_of(core.catalog.members(), heard); });
  call.settle();
  call.wait(kFirstContact, [&] {
    return std::ranges::all_of(core.catalog.vms(), [&](const VmRecord* record) {
      const Replica& replica = core.replication.at(record->id).replica;
      return replica.is_published() && core.replication.services().maps.best_to_follow(
                                           record->id, mark_of(replica.latest().checkpoint())) == MachineId::none;
    });
  });
  return {{"name", call.host.name_of(core.catalog.self())}, {"pid", ::getpid()}};
}

Json down(Call& call) {
  Core& core = call.core;
  if (!call.flag("force")) {
    for (const VmId vm : call.loop.call([&] { return core.runs.vms(RunKind::guest); })) call.guests.refresh(vm);
    call.loop.call([&] {
      for (const VmRecord* record : core.catalog.vms()) {
        if (!core.runs.is_in_use(record->id) && !core.views.is_in_use(record->id)) continue;
        const std::string name = core.catalog.name_of(record->id);
        fail(Failure::in_use,
             "{} is in use on this machine. Stop it with 'vmctl stop {}', close its clients, or add --force.", name,
             name);
      }
    });
  }
  call.wait(kLastSync, [&] {
    return std::ranges::none_of(core.catalog.vms(),
                                [&](const VmRecord* record) { return sync_is_under_way(core, *record); });
  });
  call.loop.await<bool>(call.loop.now() + 30s,
                        [&](const auto& done) { core.handover.park_all([done] { done(true); }); });
  // From here on the agent takes no VM, so it must go even if its client does not wait.
  attempt([&] { call.settle(); });

  std::vector<std::string> kept;
  call.loop.call([&] {
    for (const VmRecord* record : core.catalog.vms()) {
      if (record->term.primary == core.catalog.self() && core.catalog.machines().size() > 1)
        kept.push_back(core.catalog.name_of(record->id));
    }
  });
  for (const std::string& name : kept)
    call.notice(fmt::format("{} stays with this machine, so the others need this one on to resume it.", name));
  ::kill(::getpid(), SIGTERM);
  return Json::object();
}

// Before config.toml is changed, so that what must be refused never gets into it.
Json prepare_config(Call& call) {
  Core& core = call.core;
  if (call.text("libvirt_uri") != call.host.hypervisor.uri() &&
      !call.loop.call([&] { return core.runs.vms(RunKind::guest).empty(); })) {
    fail(Failure::in_use, "a guest is running under {}. Stop or suspend it first.", call.host.hypervisor.uri());
  }
  if (call.flag("cache")) call.host.complete([&](const auto& done) { core.eviction.become_cache(done); });
  return Json::object();
}

Json reload(Call& call) {
  Core& core = call.core;
  const Config config = Config::load(call.host.paths.config_file());
  call.host.pages.resize(config.memory_cache_bytes);
  const bool has_guests = call.loop.call([&] {
    core.config = config;
    core.eviction.follow_config();
    core.scrub.follow_config();
    return !core.runs.vms(RunKind::guest).empty();
  });
  if (!has_guests) call.host.hypervisor.set_uri(config.libvirt_uri);
  call.guests.poke();
  call.settle();
  return Json::object();
}

// The one that vmctl has just made here.
Json adopt_directory(Call& call) {
  const Member directory = Identity::load(call.host.paths.directory_identity()).self;
  call.loop.call([&] { call.core.catalog.adopt_directory(directory); });
  return Json::object();
}

Json invite(Call& call) {
  const Duration lifetime = parse_duration(call.text("expires"));
  const Member directory = call.loop.call([&] {
    const Member* found = call.core.catalog.directory();
    if (found == nullptr)
      fail("this fleet's directory has been removed. Make another on this machine: vmctl directory found");
    return *found;
  });
  const Token token{directory.key, directory.addresses, secret_random_bytes(16)};
  wire::Message message;
  message.mutable_invite()->set_key(std::string(text_of(token.keys().public_key)));
  message.mutable_invite()->set_lifetime_ms(static_cast<uint64_t>(lifetime / 1ms));
  call.request(directory.id, message);
  return {{"token", token.text()},
          {"expires", format_time(call.loop.wall_time() + std::chrono::floor<std::chrono::milliseconds>(lifetime))}};
}

Json peers(Call& call) {
  return call.loop.call([&] {
    Json listed = Json::array();
    for (const Member* member : call.core.catalog.machines()) {
      if (member->id != call.core.catalog.self()) listed.push_back(describe_peer(call.core, *member));
    }
    return Json{{"peers", listed}};
  });
}

Json peer_set(Call& call) {
  const MachineId peer = other_machine(call);
  Links& links = call.core.replication.services().links;
  PeerSettings settings = call.loop.call([&] { return links.settings(peer); });
  if (call.has("link")) settings.link = parse_link(call.text("link"));
  if (call.has("limit")) settings.limit_bytes_per_second = parse_rate(call.text("limit"));
  if (call.has("address")) {
    const bool automatic = lowercase(call.text("address")) == "auto";
    if (!automatic && parse_address(call.text("address")).is_wildcard())
      fail(Failure::usage, "--address needs a host, like 192.168.1.20:7440.");
    settings.address = automatic ? "" : parse_address(call.text("address")).text();
  }
  call.loop.call([&] { links.set(peer, settings); });
  if (call.has("address")) call.wait(kFirstContact, [&] { return call.core.mesh.routes().has_own_route(peer); });
  call.settle();
  return call.loop.call([&] {
    const Member* member = call.core.catalog.member(peer);
    if (member == nullptr) fail("that machine has just been removed.");
    return describe_peer(call.core, *member);
  });
}

Json peer_remove(Call& call) {
  Core& core = call.core;
  const MachineId peer = other_machine(call);
  const std::string name = call.host.name_of(peer);
  std::vector<std::string> warnings;
  std::vector<VmId> to_take;
  for (const Whereabouts& vm : whereabouts_of_all(call)) {
    if (const uint64_t bytes = vm.bytes_only_on(peer); bytes != 0) {
      warnings.push_back(
          fmt::format("{} holds the only copy of {} of {}, which would be lost.", name, format_size(bytes), vm.name));
    }
    if (vm.record.term.primary == peer) to_take.push_back(vm.record.id);
  }
  const std::optional<Member> directory = call.loop.call([&] {
    const Member* found = core.catalog.directory();
    return found != nullptr && found->directory_on == peer ? std::optional(*found) : std::nullopt;
  });
  if (directory) warnings.push_back(fmt::format("{} runs the directory; 'vmctl directory found' makes another.", name));
  if (!warnings.empty()) call.confirm(joined(warnings, " "));
  for (const std::string& warning : warnings) call.notice(warning);

  for (const VmId vm : to_take) {
    const Outcome error = attempt([&] { call.host.acquire(vm, {Handover::Blocks::may_be_anywhere, 0s}, [] {}); });
    if (error)
      call.notice(fmt::format(
          "{0} could not be taken from {1}. To go on from its newest complete checkpoint: vmctl resume {0} --force",
          call.host.name_of(vm), name));
  }
  call.loop.call([&] {
    core.catalog.remove(peer);
    if (directory) core.catalog.remove(directory->id);
  });
  call.settle();
  return {{"removed", name}};
}

}  // namespace vmroam::commands
