// The commands about this machine and the other members of the fleet.
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/describe.hpp"
#include "common/fleet/token.hpp"
#include "common/text.hpp"
#include "common/units.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam::commands {
namespace {

Json describe_peer(const Contact& contact) {
  Json peer = {{"name", contact.member.name},
               {"link", name_of(contact.link)},
               {"reachable", contact.is_in_reach},
               {"rtt_ms", contact.is_in_reach ? Json(static_cast<double>(contact.round_trip.count()) / 1000) : Json()},
               {"sent_bytes", contact.traffic.sent_bytes},
               {"sent_messages", contact.traffic.sent_messages},
               {"received_bytes", contact.traffic.received_bytes},
               {"relayed", contact.is_relayed},
               {"link_setting", contact.settings.link ? name_of(*contact.settings.link) : "auto"},
               {"limit_bytes_per_second", contact.limit_bytes_per_second},
               {"addresses", contact.addresses()}};
  add_last_heard(peer, contact.last_heard, real_wall_time());
  if (!contact.trouble.empty()) peer["trouble"] = contact.trouble;
  return peer;
}

MachineId other_machine(Call& call) {
  const MachineId peer = call.peer("name");
  if (peer == call.fleet.self())
    fail(Failure::usage, "{} is this machine. Run that on another one.", call.fleet.name_of(peer));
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
  call.fleet.await_first_contact(call.flag("needs_directory"), call);
  return {{"name", call.fleet.name_of(call.fleet.self())}, {"pid", ::getpid()}};
}

// Before config.toml is changed, so that what must be refused never gets into it.
Json prepare_config(Call& call) {
  if (call.text("libvirt_uri") != call.hypervisor.uri() && !call.runs.guests().empty()) {
    fail(Failure::in_use, "a guest is running under {}. Stop or suspend it first.", call.hypervisor.uri());
  }
  if (call.flag("cache")) call.machine.become_cache();
  return Json::object();
}

Json reload(Call& call) {
  const Config config = Config::load(call.paths.config_file());
  call.mirrors.resize(config.memory_cache_bytes);
  call.machine.set_config(config);
  if (call.runs.guests().empty()) call.hypervisor.set_uri(config.libvirt_uri);
  call.guests.look_again();
  call.spread_changes();
  return Json::object();
}

// Before this machine joins again as a new one, with the data that it has.
Json prepare_rejoin(Call& call) {
  call.machine.require_unused();
  const std::optional<Member> directory = call.fleet.directory();
  if (!directory || hex(directory->key) != call.text("directory_key")) {
    fail("that token is not of the fleet that this machine knows. To join another, run 'vmctl down', and move {} away.",
         call.paths.data);
  }
  return Json::object();
}

// The one that vmctl has just made here.
Json adopt_directory(Call& call) {
  const Member directory = Identity::load(call.paths.directory_identity()).self;
  call.fleet.adopt_directory(directory);
  return Json::object();
}

Json invite(Call& call) {
  const Duration lifetime = parse_duration(call.text("expires"));
  const std::optional<Member> directory = call.fleet.directory();
  if (!directory) fail("this fleet's directory has been removed. Make another on this machine: vmctl directory found");
  const Token token{directory->key, directory->addresses, secret_random_bytes(16)};
  wire::Message message;
  message.mutable_invite()->set_key(std::string(text_of(token.keys().public_key)));
  message.mutable_invite()->set_lifetime_ms(static_cast<uint64_t>(lifetime / 1ms));
  call.fleet.request(directory->id, message, call);
  return {{"token", token.text()},
          {"expires", format_time(real_wall_time() + std::chrono::floor<std::chrono::milliseconds>(lifetime))}};
}

Json peers(Call& call) {
  Json listed = Json::array();
  for (const Contact& contact : call.fleet.contacts()) {
    if (!contact.member.is_directory()) listed.push_back(describe_peer(contact));
  }
  return {{"peers", listed}};
}

Json peer_set(Call& call) {
  const MachineId peer = other_machine(call);
  PeerSettings settings = call.fleet.contact(peer).settings;
  if (call.has("link")) settings.link = parse_link(call.text("link"));
  if (call.has("limit")) settings.limit_bytes_per_second = parse_rate(call.text("limit"));
  if (call.has("address")) {
    const bool automatic = lowercase(call.text("address")) == "auto";
    if (!automatic && parse_address(call.text("address")).is_wildcard())
      fail(Failure::usage, "--address needs a host, like 192.168.1.20:7440.");
    settings.address = automatic ? "" : parse_address(call.text("address")).text();
  }
  call.fleet.set_link(peer, settings);
  if (call.has("address")) call.fleet.await_own_route(peer, call);
  call.spread_changes();
  return describe_peer(call.fleet.contact(peer));
}

Json peer_remove(Call& call) {
  const MachineId peer = other_machine(call);
  const std::string name = call.fleet.name_of(peer);
  call.vaults.hear(call);  // its last records count for nothing afterwards
  std::vector<std::string> warnings;
  std::vector<VmId> to_take;
  for (const BlockLocations& vm : call.status.locate_all()) {
    std::ranges::copy(call.status.losses_without(vm, peer), std::back_inserter(warnings));
    if (vm.record.term.primary == peer) to_take.push_back(vm.record.id);
  }
  if (const std::optional<Member> directory = call.fleet.directory(); directory && directory->directory_on == peer)
    warnings.push_back(fmt::format("{} runs the directory; 'vmctl directory found' makes another.", name));
  for (const VaultState& vault : call.vaults.all()) {
    if (vault.is_in_reach && !vault.is_silent) continue;
    warnings.push_back(
        fmt::format("The vault {1} is out of reach. Any snapshots, VMs and newer work that {0} has left there "
                    "would count for nothing, and remain only as backups. Bring {1} in reach first.",
                    name, vault.name));
  }
  if (!warnings.empty()) call.confirm(joined(warnings, " "));
  for (const std::string& warning : warnings) call.notice(warning);

  for (const VmId vm : to_take) {
    const Outcome error = attempt([&] { call.runs.take(vm, {Handover::Blocks::may_be_anywhere, 0s}); });
    if (error)
      call.notice(fmt::format(
          "{0} could not be taken from {1}. To go on from its newest complete checkpoint: vmctl resume {0} --force",
          call.vms.name_of(vm), name));
  }
  call.fleet.remove(peer);
  call.spread_changes();
  for (const VaultState& vault : call.vaults.all()) {
    const std::string remedy =
        vault.address.is_folder()
            ? "Keep the folder out of its reach."
            : fmt::format("Revoke the bucket's credentials, and give new ones: vmctl vault set {} --credentials",
                          vault.name);
    call.notice(
        fmt::format("{} cannot read what goes into {} from now on. While it can get at the store, it can still read "
                    "the rest, and delete or forge anything. {}",
                    name, vault.name, remedy));
  }
  return {{"removed", name}};
}

}  // namespace vmroam::commands
