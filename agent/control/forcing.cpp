#include "agent/control/forcing.hpp"

#include "common/units.hpp"

namespace vmroam {
namespace {

// Whoever types --force has mostly just waited the full time.
constexpr Duration kForcedPatience = 3s;

bool is_all_in_reach(Core& core, VmId vm) {
  const VmRecord* record = core.catalog.vm(vm);
  const Replica& replica = core.replication.at(vm).replica;
  const Shortfall& latest = replica.latest();
  return record != nullptr && !record->term.store_lost && (replica.is_current() || replica.is_map_coming()) &&
         (record->term.primary == core.catalog.self() || core.mesh.reachable(record->term.primary)) &&
         latest.checkpoint() && !core.replication.out_of_reach(vm, latest);
}

std::string describe_plan(const Takeover::Plan& plan, WallTime now) {
  if (plan.overruled) {
    return fmt::format(
        "The newest complete checkpoint in reach is {} old, and an earlier takeover passed it over. Going on from it "
        "leaves behind all work since that takeover, which becomes a branch if it turns up.",
        format_duration(now - plan.base.time));
  }
  const std::string left =
      plan.left_behind_bytes == 0 ? "nothing that is known here" : "at least " + format_size(plan.left_behind_bytes);
  return fmt::format(
      "The newest complete checkpoint in reach is {} old. Going on from it leaves behind {}; whatever was written "
      "since becomes a branch if it turns up.",
      format_duration(now - plan.base.time), left);
}

void take_over(Call& call, VmId vm) {
  Core& core = call.core;
  // Reports come with a peer's first words, and a lesser checkpoint must not be chosen for want of them.
  call.wait(kForcedPatience, [&] {
    return core.replication.at(vm).replica.is_published() &&
           std::ranges::all_of(core.catalog.machines(), [&](const Member* machine) {
             return !core.mesh.reachable(machine->id) || core.gossip.heard_from(machine->id);
           });
  });
  if (const auto plan = call.loop.call([&] { return core.takeover.plan(vm); }))
    call.notice("taking over. " + describe_plan(*plan, call.loop.wall_time()));
  call.host.complete([&](const auto& done) { core.takeover.force(vm, done); });
  call.loop.call([&] { core.gossip.hurry(); });
}

}  // namespace

void with_takeover(Call& call, VmId vm, const Task& work) {
  Core& core = call.core;
  if (call.flag("force")) {
    call.probe();
    if (!call.wait(kForcedPatience, [&] { return is_all_in_reach(core, vm); })) {
      take_over(call, vm);
      return work();
    }
  }
  const Outcome error = attempt(work);
  if (!error) return;
  if (error->failure() != Failure::unreachable || call.loop.call([&] { return is_all_in_reach(core, vm); }))
    throw Error(*error);
  if (!call.flag("force")) {
    const std::string name = call.host.name_of(vm);
    const auto plan = call.loop.call([&] { return core.takeover.plan(vm); });
    if (!plan)
      fail(Failure::unreachable,
           "{} No checkpoint is complete in reach; 'vmctl export {} FILE --salvage' saves what survives.",
           error->what(), name);
    const std::string text = fmt::format("{} {}", error->what(), describe_plan(*plan, call.loop.wall_time()));
    if (!call.offer(text + " You can take it over now."))
      fail(Failure::unreachable, "{} To do that, add --force.", text);
  }
  take_over(call, vm);
  work();
}

}  // namespace vmroam
