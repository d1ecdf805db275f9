#include "agent/control/call.hpp"

#include <nlohmann/json.hpp>

#include "common/os/unix_socket.hpp"
#include "common/text.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kSlice = 100ms;
// Long enough for a member that has stopped answering to be found out of reach.
constexpr Duration kSettleTimeout = 6s;

}  // namespace

bool Call::has(const char* name) const { return arguments_.contains(name); }
std::string Call::text(const char* name) const { return arguments_.value(name, ""); }
bool Call::flag(const char* name) const { return arguments_.value(name, false); }

std::vector<std::string> Call::texts(const char* name) const {
  const Json value = arguments_.value(name, Json::array());
  return value.is_array() ? value.get<std::vector<std::string>>() : std::vector{value.get<std::string>()};
}

uint64_t Call::number(const char* name, uint64_t fallback) const {
  const Json value = arguments_.value(name, Json(fallback));
  if (!value.is_number_unsigned()) fail(Failure::usage, "'{}' takes a whole number, from 0 up.", name);
  return value.get<uint64_t>();
}

VmId Call::vm() {
  const std::string typed = text("vm");
  const std::string name = typed.substr(0, typed.find('@'));
  return loop.call([&] {
    std::vector<std::string> names;
    for (const VmRecord* known : core.catalog.vms()) {
      names.push_back(core.catalog.name_of(known->id));
      if (names.back() == name) return known->id;
    }
    fail("there is no VM named '{}'.{} 'vmctl list' shows those that there are.", name.substr(0, 100),
         suggestion(name, names));
  });
}

std::string Call::point() const {
  const std::string typed = text("vm");
  return typed.substr(std::min(typed.size(), typed.find('@') + (typed.find('@') == std::string::npos ? 0 : 1)));
}

MachineId Call::peer(const char* argument) {
  const std::string name = text(argument);
  return loop.call([&] {
    std::vector<std::string> names;
    for (const Member* machine : core.catalog.machines()) {
      if (machine->name == name) return machine->id;
      names.push_back(machine->name);
    }
    fail("there is no machine named '{}'.{} 'vmctl peers' shows those that there are.", name.substr(0, 100),
         suggestion(name, names));
  });
}

void Call::check_cancelled() const {
  if (has_hung_up(client_.fd())) fail("the command was interrupted.");
}

void Call::notice(const std::string& text) { client_.send({{"notice", text}}); }

void Call::progress(const std::string& label, uint64_t done, uint64_t total) {
  if (loop.now() < next_progress_) return;
  next_progress_ = loop.now() + kSlice;
  check_cancelled();
  client_.send({{"progress", {{"label", label}, {"done", done}, {"total", total}}}});
}

void Call::confirm(const std::string& question, Failure refusal) {
  client_.send({{"confirm", question}});
  const Json answer = client_.receive(kKiB);
  if (answer.is_null() || !answer.value("yes", false))
    fail(refusal, "{} Nothing was done. To go ahead, add --yes.", question);
}

bool Call::offer(const std::string& question) {
  client_.send({{"confirm", question}, {"needs_force", true}});
  const Json answer = client_.receive(kKiB);
  return !answer.is_null() && answer.value("yes", false);
}

void Call::probe() {
  const Instant probed = loop.now();
  loop.call([&] { core.mesh.routes().probe(); });
  wait(kReachTimeout, [&] {
    return std::ranges::all_of(core.catalog.machines(), [&](const Member* machine) {
      return !core.mesh.reachable(machine->id) || core.mesh.routes().has_answered_since(machine->id, probed);
    });
  });
}

bool Call::wait(Duration timeout, const std::function<bool()>& condition) {
  const Instant deadline = loop.now() + timeout;
  while (!loop.wait_until(condition, std::min(deadline, loop.now() + kSlice))) {
    if (loop.now() >= deadline) return false;
    check_cancelled();
  }
  return true;
}

wire::Message Call::request(MachineId peer, const wire::Message& message, Duration timeout) {
  Instant deadline = loop.now() + kReachTimeout;
  while (wait(deadline - loop.now(), [&] { return core.mesh.reachable(peer); })) {
    const auto answer = std::make_shared<std::optional<std::pair<Outcome, wire::Message>>>();
    loop.call([&] {
      wire::Message copy = message;
      core.mesh.request(peer, copy, timeout,
                        [answer](const Reply& reply) { answer->emplace(reply.error, reply.message); });
    });
    wait(timeout + 1min, [&] { return answer->has_value(); });
    const auto [error, reply] = loop.call([&] { return answer->value(); });
    if (!error) return reply;
    if (reply.has_failure() || loop.now() >= deadline) throw Error(*error);
    wait(kSlice, [&] { return !core.mesh.reachable(peer); });
  }
  const std::string name = loop.call([&] {
    const Member* member = core.catalog.member(peer);
    return member != nullptr && member->is_directory()
               ? fmt::format("the directory on {}", core.catalog.name_of(member->directory_on))
               : core.catalog.name_of(peer);
  });
  fail(Failure::unreachable, "{} is out of reach. Switch it on, or run 'vmctl up' there.", name);
}

void Call::ask_primary(VmId vm, const wire::Message& message, Duration timeout) {
  const MachineId primary = host.record_of(vm).term.primary;
  const wire::Message reply = request(primary, message, timeout);
  loop.call([&] { core.catalog.merge(reply.records(), primary); });
}

void Call::settle(VmId vm) {
  Mark latest;
  if (vm != VmId::none) {
    host.checkpoint(vm);
    wait(kSlice, [&] {
      ReplicatedVm* replicated = core.replication.find(vm);
      if (replicated != nullptr) latest = mark_of(replicated->replica.durable_latest());
      return replicated == nullptr || replicated->replica.is_published();
    });
  }
  loop.call([&] { core.gossip.hurry(); });
  wait(kSettleTimeout, [&] {
    return core.gossip.settled() && core.links.settled() &&
           (core.catalog.vm(vm) == nullptr || core.replication.is_known_in_reach(vm, latest));
  });
}

}  // namespace vmroam
