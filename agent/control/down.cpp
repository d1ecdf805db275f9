// `vmctl down`.
#include <csignal>
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/describe.hpp"
#include "agent/api/readable_point.hpp"
#include "agent/status/power_off.hpp"
#include "common/units.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam::commands {
namespace {

constexpr Duration kLongestLastSync = 1min;

struct Delivery {
  VmId vm;
  MachineId peer;
  Mark goal;
};

// Of what is complete here, or was written here, to each full replica in reach that is not metered.
std::vector<Delivery> deliveries_due(Core& core) {
  std::vector<Delivery> deliveries;
  for (const VmRecord* record : core.catalog.vms()) {
    const Replica& replica = core.replication.at(record->id).replica;
    const bool is_ours = record->term.primary == core.catalog.self();
    const Mark goal = mark_of(is_ours ? replica.durable_latest() : replica.durable_complete());
    for (const Neighbour& peer : core.links.neighbours(record->id)) {
      if (goal.belongs_to(record->term) && peer.link != LinkKind::metered && !core.catalog.is_cache(peer.id))
        deliveries.push_back({record->id, peer.id, goal});
    }
  }
  return deliveries;
}

bool is_over(Core& core, const Delivery& delivery) {
  const Report* report = core.catalog.report(delivery.vm, delivery.peer);
  return core.catalog.vm(delivery.vm) == nullptr || !core.mesh.reachable(delivery.peer) ||
         (report != nullptr && !report->trouble.empty()) ||
         core.replication.has_all(delivery.vm, delivery.peer, delivery.goal);
}

// What the peer lacks, less what we could not give it.
uint64_t bytes_to_deliver(const BlockLocations& vm, MachineId peer) {
  if (!vm.current) return 0;
  const uint64_t behind = vm.bytes_missing_on(peer);
  return behind - std::min(behind, vm.holders().bytes_not_held({peer}, vm.missing));
}

void send_what_peers_lack(Call& call) {
  Core& core = call.core;
  for (const BlockLocations& vm : locate_blocks_of_all(call)) attempt([&] { call.host.checkpoint(vm.record.id); });
  std::vector<Delivery> deliveries = call.loop.call([&] { return deliveries_due(core); });
  const auto all_over = [&] {
    std::erase_if(deliveries, [&](const Delivery& delivery) { return is_over(core, delivery); });
    return deliveries.empty();
  };
  uint64_t total = 0;
  Instant last_needed = call.loop.now();
  for (const Instant deadline = call.loop.now() + kLongestLastSync; !call.loop.call(all_over);
       call.wait(250ms, all_over)) {
    uint64_t left = 0;
    for (const Delivery& delivery : deliveries) {
      wire::Message request;
      request.mutable_sync()->set_vm(number(delivery.vm));
      encode(delivery.goal, request.mutable_sync()->mutable_goal());
      call.loop.call([&] { core.mesh.send(delivery.peer, Lane::urgent, request); });
      left += bytes_to_deliver(locate_blocks(call, delivery.vm), delivery.peer);
    }
    total = std::max(total, left);
    call.progress("sending the last changes", total - left, total);
    // With no blocks left to give, a map and a report are all that can still come.
    if (left != 0) last_needed = call.loop.now();
    if (call.loop.now() > std::min(deadline, last_needed + 3s)) return;
  }
}

void say_what_stays(Call& call) {
  for (const BlockLocations& vm : locate_blocks_of_all(call)) {
    const MachineId primary = vm.record.term.primary;
    const Activity activity = call.loop.call([&] { return call.core.runs.activity_on(primary, vm.record.id); });
    if (vm.reachable.contains(primary) && !danger_to_user_elsewhere(vm, activity).empty()) {
      call.notice(
          fmt::format("{} is in use on {}, and waits for this machine when it reads what only this one has in reach. "
                      "'vmctl up' ends that.",
                      vm.name, vm.name_of(primary)));
    }
    if (vm.machines.size() == 1) continue;
    if (primary == vm.self)
      call.notice(fmt::format("{} stays with this machine, so the others need this one on to resume it.", vm.name));
    if (const uint64_t bytes = vm.bytes_only_on(vm.self); bytes != 0)
      call.notice(fmt::format("{} of {} exists only on this machine.", format_size(bytes), vm.name));
  }
}

}  // namespace

void require_unused(Core& core, const char* or_else) {
  for (const VmRecord* record : core.catalog.vms()) {
    if (!core.runs.is_in_use(record->id) && !core.views.is_in_use(record->id)) continue;
    fail(Failure::in_use, "{0} is in use on this machine. Stop it with 'vmctl stop {0}', close its clients{1}.",
         core.catalog.name_of(record->id), or_else);
  }
}

Json down(Call& call) {
  Core& core = call.core;
  if (!call.flag("force")) {
    for (const VmId vm : call.loop.call([&] { return core.runs.vms(RunKind::guest); })) call.guests.refresh(vm);
    call.loop.call([&] { require_unused(core, ", or add --force"); });
    send_what_peers_lack(call);
    call.loop.call([&] { require_unused(core, ", or add --force"); });
  }
  call.loop.await<bool>(call.loop.now() + 30s,
                        [&](const auto& done) { core.handover.park_all([done] { done(true); }); });
  // From here on the agent takes no VM, so it must go even if its client does not wait.
  attempt([&] {
    call.settle();
    say_what_stays(call);
    for (const VmId vm : core.store.vms()) tell_of_diverted(call, core.store.current(vm));
  });
  ::kill(::getpid(), SIGTERM);
  return Json::object();
}

}  // namespace vmroam::commands
