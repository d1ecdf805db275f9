#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/describe.hpp"
#include "common/fleet/token.hpp"
#include "common/text.hpp"
#include "common/units.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam::commands {
namespace {

// How long an agent that has just started gives the others to answer.
constexpr Duration kFirstContact = 1500ms;

Json describe_peer(Call& call, const Member& member) {
  Core& core = call.core;
  const Links& links = core.links;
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
  add_last_heard(peer, core.last_heard.of(member.id), call.loop.wall_time());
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

}  // namespace

Json hello(Call& call) {
  Core& core = call.core;
  const auto heard = [&](const Member* member) {
    return member->id == core.catalog.self() || core.gossip.heard_from(member->id);
  };
  if (call.flag("needs_directory") && !call.wait(kReachTimeout, [&] {
        return core.catalog.directory() != nullptr && heard(core.catalog.directory());
      })) {
    call.notice("the directory does not answer yet. 'vmctl status' shows when it does.");
  }
  call.wait(kFirstContact, [&] { return std::ranges::all_of(core.catalog.members(), heard); });
  call.settle();
  call.wait(kFirstContact, [&] {
    return std::ranges::all_of(core.catalog.vms(), [&](const VmRecord* record) {
      const Replica& replica = core.replication.at(record->id).replica;
      return replica.is_published() &&
             core.maps.best_to_follow(record->id, mark_of(replica.latest().checkpoint())) == MachineId::none;
    });
  });
  return {{"name", call.host.name_of(core.catalog.self())}, {"pid", ::getpid()}};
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
    for (const VmRecord* record : core.catalog.vms()) core.replication.at(record->id).history.follow_config();
    return !core.runs.vms(RunKind::guest).empty();
  });
  if (!has_guests) call.host.hypervisor.set_uri(config.libvirt_uri);
  call.guests.poke();
  call.settle();
  return Json::object();
}

// Before this machine joins again as a new one, with the data that it has.
Json prepare_rejoin(Call& call) {
  Core& core = call.core;
  call.loop.call([&] {
    require_unused(core);
    const Member* directory = core.catalog.directory();
    if (directory == nullptr || hex(directory->key) != call.text("directory_key")) {
      fail(
          "that token is not of the fleet that this machine knows. To join another, run 'vmctl down', and move {} "
          "away.",
          call.host.paths.data);
    }
  });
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
      if (member->id != call.core.catalog.self()) listed.push_back(describe_peer(call, *member));
    }
    return Json{{"peers", listed}};
  });
}

Json peer_set(Call& call) {
  const MachineId peer = other_machine(call);
  Links& links = call.core.links;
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
    return describe_peer(call, *member);
  });
}

Json peer_remove(Call& call) {
  Core& core = call.core;
  const MachineId peer = other_machine(call);
  const std::string name = call.host.name_of(peer);
  std::vector<std::string> warnings;
  std::vector<VmId> to_take;
  for (const BlockLocations& vm : locate_blocks_of_all(call)) {
    if (const uint64_t bytes = vm.bytes_only_on(peer); bytes != 0) {
      warnings.push_back(
          fmt::format("{} holds the only copy of {} of {}, which would be lost.", name, format_size(bytes), vm.name));
    }
    if (vm.record.term.primary == peer && !vm.reachable.contains(peer)) {
      warnings.push_back(fmt::format("{} had {} last and {}, so it may have newer work, which would be lost.", name,
                                     vm.name, call.loop.call([&] { return core.last_heard.text(peer); })));
    }
    for (const auto& [id, label] : vm.record.live_labels()) {
      const bool is_its =
          label.holders.empty() ? label.mark.id.writer.machine == peer : label.holders == std::set{peer};
      if (is_its && !core.store.pinned(vm.record.id, label_pin(id)))
        warnings.push_back(fmt::format("{}@{} may be only on {}, and would be lost.", vm.name, label.name, name));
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
