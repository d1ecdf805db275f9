#include "agent/control/forcing.hpp"

#include "agent/control/new_branches.hpp"
#include "agent/api/block_api.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam {
namespace {

// Whoever types --force has mostly just waited the full time.
constexpr Duration kForcedTimeout = 3s;

bool is_all_in_reach(Core& core, VmId vm) {
  const VmRecord* record = core.catalog.vm(vm);
  const Replica& replica = core.replication.at(vm).replica;
  const MissingBlocks& latest = replica.latest();
  return record != nullptr && !record->term.store_lost && (replica.is_current() || replica.is_map_coming()) &&
         (record->term.primary == core.catalog.self() || core.mesh.reachable(record->term.primary)) &&
         latest.checkpoint() && !core.replication.out_of_reach(vm, latest.without_damage(core.store));
}

std::string describe_plan(const Core& core, VmId vm, const Takeover::Plan& plan, WallTime now) {
  const std::string age = format_duration(now - plan.base.time);
  std::string text = fmt::format("The newest complete checkpoint in reach is {} old", age);
  if (plan.overruled) {
    return text +
           ", and an earlier takeover passed it over. Going on from it leaves behind all work since that takeover, "
           "which "
           "becomes a branch if it turns up.";
  }
  if (plan.lacks_memory) {
    text = fmt::format(
        "Only the saved memory is out of reach. The disks of {} ago are whole, and can be booted as after a power cut.",
        age);
  } else if (plan.left_behind_bytes != 0) {
    text += fmt::format(". Going on from it leaves behind at least {} of disk data{}.",
                        format_size(plan.left_behind_bytes), plan.leaves_memory ? ", and the saved memory" : "");
  } else {
    text += plan.leaves_memory ? ". Going on from it leaves behind the saved memory." : ".";
  }
  const MachineId primary = core.catalog.vm(vm)->term.primary;
  if (primary != core.catalog.self() && !core.mesh.reachable(primary)) {
    text += fmt::format(" {} {}, and may have newer work that is not known here.", core.catalog.name_of(primary),
                        core.last_heard.text(primary));
  }
  return text + " What is left behind becomes a branch when it turns up.";
}

// "" if no checkpoint is complete in reach.
std::string describe_takeover(Call& call, VmId vm) {
  return call.loop.call([&] {
    const std::optional<Takeover::Plan> plan = call.core.takeover.plan(vm);
    return plan && call.core.catalog.vm(vm) != nullptr ? describe_plan(call.core, vm, *plan, call.loop.wall_time())
                                                       : "";
  });
}

void go_on_from_work_ahead(Call& call, VmId vm) {
  Core& core = call.core;
  const std::optional<LabelId> branch = call.loop.call([&]() -> std::optional<LabelId> {
    const VmRecord* record = core.catalog.vm(vm);
    if (record == nullptr ||
        (record->term.primary != core.catalog.self() && !core.mesh.reachable(record->term.primary)))
      return std::nullopt;
    return core.fast_forward.branch_ahead(vm);
  });
  const CheckpointPtr tip = branch ? core.store.pinned(vm, label_pin(*branch)) : nullptr;
  if (!tip) return;
  const Outcome error = attempt([&] {
    call.host.acquire(vm, {Handover::Blocks::may_be_anywhere}, [&] { core.runs.vacate(vm); });
    fetch_all(call.host, {vm, tip}, kEverywhere, call);
    call.wait(kReachTimeout, [&] {
      core.fast_forward.attempt_now(vm);
      return !core.fast_forward.branch_ahead(vm);
    });
    call.host.checkpoint(vm);
  });
  // If it is in use, the command has its own answer to that.
  if (!error || error->failure() == Failure::in_use || call.flag("force")) return;
  if (error->failure() != Failure::unreachable) throw Error(*error);
  call.confirm(
      fmt::format("{} has newer work in a branch, and cannot go on from that now: {} To go on without it splits "
                  "its history in two.",
                  call.host.name_of(vm), error->what()),
      Failure::unreachable);
}

void take_over(Call& call, VmId vm) {
  Core& core = call.core;
  // Reports come with a peer's first words, and a lesser checkpoint must not be chosen for want of them.
  call.wait(kForcedTimeout, [&] {
    return core.replication.at(vm).replica.is_published() &&
           std::ranges::all_of(core.catalog.machines(), [&](const Member* machine) {
             return !core.mesh.reachable(machine->id) || core.gossip.heard_from(machine->id);
           });
  });
  if (const std::string plan = describe_takeover(call, vm); !plan.empty()) call.notice("taking over. " + plan);
  call.host.complete([&](const auto& done) { core.takeover.force(vm, done); });
  call.loop.call([&] { core.gossip.hurry(); });
  // A base whose memory is out of reach has been kept as a branch, and the VM goes on without.
  const VmRecord record = call.host.record_of(vm);
  const auto is_base = [&](const auto& entry) {
    return entry.second.is_branch && entry.second.mark.id == record.term.base;
  };
  if (std::ranges::none_of(record.live_labels(), is_base)) return;
  call.host.acquire(vm, {Handover::Blocks::may_be_anywhere}, [&] {
    if (!core.replication.out_of_reach(vm, core.replication.at(vm).replica.latest())) return;
    core.runs.change_layout(vm, remove_memory);
  });
}

void take_over_if_need_be(Call& call, VmId vm, const Task& work) {
  Core& core = call.core;
  if (call.flag("force")) {
    call.probe();
    if (!call.wait(kForcedTimeout, [&] { return is_all_in_reach(core, vm); })) {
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
    const std::string plan = describe_takeover(call, vm);
    if (plan.empty())
      fail(Failure::unreachable,
           "{} No checkpoint is complete in reach; 'vmctl export {} FILE --salvage' saves what survives.",
           error->what(), name);
    const std::string text = fmt::format("{} {}", error->what(), plan);
    if (!call.offer(text + " You can take it over now."))
      fail(Failure::unreachable, "{} To do that, add --force.", text);
  }
  take_over(call, vm);
  work();
}

// Unless the VM has changed hands since `before`, in which case somebody has just spoken for it.
void warn_of_unheard_takeover(Call& call, const VmRecord& before) {
  Core& core = call.core;
  const std::vector<std::string> silent = call.loop.call([&] {
    std::vector<std::string> clauses;
    const VmRecord* record = core.catalog.vm(before.id);
    if (record == nullptr || record->term.rank != before.term.rank) return clauses;
    for (const MachineId machine : core.last_heard.may_have_taken(*record))
      clauses.push_back(fmt::format("{} {}", core.catalog.name_of(machine), core.last_heard.text(machine)));
    return clauses;
  });
  if (silent.empty()) return;
  call.notice(
      fmt::format("{}. If you have since taken {} over there with --force, that work is not here. Both sides are kept "
                  "when the machines meet.",
                  joined(silent, ", and "), call.host.name_of(before.id)));
}

}  // namespace

void with_takeover(Call& call, VmId vm, const Task& work) {
  const VmRecord before = call.host.record_of(vm);
  go_on_from_work_ahead(call, vm);
  take_over_if_need_be(call, vm, work);
  warn_of_unheard_takeover(call, before);
  announce_new_branches(call, vm);
  const CheckpointPtr current = call.core.store.current(vm);
  if (const uint64_t bytes = current ? bytes_in(used_by(current->map, pieces_in(call.core.store.damaged()))) : 0;
      bytes != 0) {
    call.notice(fmt::format("{} of {} is damaged here, so a read of that waits or fails. 'vmctl status' says more.",
                            format_size(bytes), call.host.name_of(vm)));
  }
}

}  // namespace vmroam
