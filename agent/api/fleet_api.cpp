#include "agent/api/fleet_api.hpp"

#include "agent/api/block_api.hpp"
#include "agent/core.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

// How long an agent that has just started gives the others to answer.
constexpr Duration kFirstContact = 1500ms;
// Long enough for a member that has stopped answering to be found out of reach.
constexpr Duration kSpreadTimeout = 6s;

Contact contact_of(Core& core, const Member& member) {
  const Routes& routes = core.mesh.routes();
  const MachineId id = member.id;
  return {.member = member,
          .machine = core.catalog.name_of(member.is_directory() ? member.directory_on : id),
          .is_in_reach = routes.reachable(id),
          .is_relayed = routes.relayed(id),
          .link = core.links.kind(id),
          .settings = core.links.settings(id),
          .limit_bytes_per_second = core.links.limit(id),
          .round_trip = routes.round_trip(id),
          .traffic = routes.traffic(id),
          .last_heard = core.last_heard.of(id),
          .trouble = routes.trouble(id)};
}

}  // namespace

MachineId FleetApi::self() const { return core_.catalog.self(); }

std::string FleetApi::name_of(MachineId machine) const {
  return loop_.call([&] { return core_.catalog.name_of(machine); });
}

std::vector<Member> FleetApi::machines() const {
  std::vector<Member> all;
  loop_.call([&] {
    for (const Member* machine : core_.catalog.machines()) all.push_back(*machine);
  });
  return all;
}

std::optional<Member> FleetApi::directory() const {
  return loop_.call([&] {
    const Member* found = core_.catalog.directory();
    return found != nullptr ? std::optional(*found) : std::nullopt;
  });
}

std::vector<Contact> FleetApi::contacts() const {
  std::vector<Contact> all;
  loop_.call([&] {
    for (const Member* member : core_.catalog.members()) {
      if (member->id != self()) all.push_back(contact_of(core_, *member));
    }
  });
  std::ranges::stable_sort(
      all, {}, [](const Contact& contact) { return std::pair(!contact.member.is_directory(), contact.machine); });
  return all;
}

Contact FleetApi::contact(MachineId peer) const {
  return loop_.call([&] {
    const Member* member = core_.catalog.member(peer);
    if (member == nullptr) fail("that machine has just been removed.");
    return contact_of(core_, *member);
  });
}

bool FleetApi::is_in_reach(MachineId member) const {
  return loop_.call([&] { return core_.mesh.reachable(member); });
}

void FleetApi::probe(Reporter& reporter) const {
  const Instant probed = loop_.now();
  loop_.call([&] { core_.mesh.routes().probe(); });
  wait(reporter, kReachTimeout, [&] {
    return std::ranges::all_of(core_.catalog.machines(), [&](const Member* machine) {
      return !core_.mesh.reachable(machine->id) || core_.mesh.routes().has_answered_since(machine->id, probed);
    });
  });
}

void FleetApi::await_first_contact(bool needs_directory, Reporter& reporter) const {
  const Catalog& catalog = core_.catalog;
  const auto heard = [&](const Member* member) { return member->id == self() || core_.gossip.heard_from(member->id); };
  const auto has_directory = [&] { return catalog.directory() != nullptr && heard(catalog.directory()); };
  if (needs_directory && !wait(reporter, kReachTimeout, has_directory))
    reporter.notice("the directory does not answer yet. 'vmctl status' shows when it does.");
  wait(reporter, kFirstContact, [&] { return std::ranges::all_of(catalog.members(), heard); });
  wait(reporter, kReachTimeout, [&] {
    return std::ranges::all_of(core_.vaults.all(),
                               [](const VaultLink* link) { return link->has_looked() || link->is_silent(); });
  });
  spread_changes(reporter);
  wait(reporter, kFirstContact, [&] {
    return std::ranges::all_of(catalog.vms(), [&](const VmRecord* record) {
      const Replica& replica = core_.replication.at(record->id).replica;
      return replica.is_published() &&
             core_.fetcher.best_to_follow(record->id, mark_of(replica.latest().checkpoint())) == MachineId::none;
    });
  });
}

void FleetApi::spread_changes(Reporter& reporter, VmId vm) const {
  Mark latest;
  if (vm != VmId::none) {
    sibling<BlockApi>().checkpoint(vm);
    wait(reporter, 100ms, [&] {
      ReplicatedVm* replicated = core_.replication.find(vm);
      if (replicated != nullptr) latest = mark_of(replicated->replica.durable_latest());
      return replicated == nullptr || replicated->replica.is_published();
    });
  }
  loop_.call([&] { core_.gossip.send_now(); });
  wait(reporter, kSpreadTimeout, [&] {
    return core_.gossip.is_acknowledged() && core_.links.are_kinds_known() &&
           (core_.catalog.vm(vm) == nullptr || core_.replication.is_known_in_reach(vm, latest));
  });
}

wire::Message FleetApi::request(MachineId peer, const wire::Message& message, Reporter& reporter,
                                Duration timeout) const {
  const Instant deadline = loop_.now() + kReachTimeout;
  while (wait(reporter, deadline - loop_.now(), [&] { return core_.mesh.reachable(peer); })) {
    const auto answer = std::make_shared<std::optional<std::pair<Outcome, wire::Message>>>();
    loop_.call([&] {
      wire::Message copy = message;
      core_.mesh.request(peer, copy, timeout,
                         [answer](const Reply& reply) { answer->emplace(reply.error, reply.message); });
    });
    wait(reporter, timeout + 1min, [&] { return answer->has_value(); });
    const auto [error, reply] = loop_.call([&] { return answer->value(); });
    if (!error) return reply;
    if (reply.has_failure() || loop_.now() >= deadline) throw Error(*error);
    wait(reporter, 100ms, [&] { return !core_.mesh.reachable(peer); });
  }
  const std::string name = loop_.call([&] {
    const Member* member = core_.catalog.member(peer);
    return member != nullptr && member->is_directory()
               ? fmt::format("the directory on {}", core_.catalog.name_of(member->directory_on))
               : core_.catalog.name_of(peer);
  });
  fail(Failure::unreachable, "{} is out of reach. Switch it on, or run 'vmctl up' there.", name);
}

std::shared_ptr<Channel> FleetApi::open_channel(MachineId peer, BulkMessages::TrafficClass traffic_class) const {
  return loop_.call([&] { return core_.channels.open(peer, traffic_class); });
}

void FleetApi::set_link(MachineId peer, const PeerSettings& settings) const {
  loop_.call([&] { core_.links.set(peer, settings); });
}

void FleetApi::await_own_route(MachineId peer, Reporter& reporter) const {
  wait(reporter, kFirstContact, [&] { return core_.mesh.routes().has_own_route(peer); });
}

void FleetApi::remove(MachineId machine) const {
  loop_.call([&] {
    const Member* found = core_.catalog.directory();
    const MachineId its_directory = found != nullptr && found->directory_on == machine ? found->id : MachineId::none;
    core_.catalog.remove(machine);
    if (its_directory != MachineId::none) core_.catalog.remove(its_directory);
  });
}

void FleetApi::adopt_directory(const Member& directory) const {
  loop_.call([&] { core_.catalog.adopt_directory(directory); });
}

}  // namespace vmroam
