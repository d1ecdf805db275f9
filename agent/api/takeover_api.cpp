#include "agent/api/takeover_api.hpp"

#include "agent/api/block_api.hpp"
#include "agent/api/fleet_api.hpp"
#include "agent/api/run_api.hpp"
#include "agent/api/vm_api.hpp"
#include "agent/core.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam {
namespace {

// Whoever types --force has mostly just waited the full time.
constexpr Duration kForcedTimeout = 3s;

std::string describe_plan(const Core& core, VmId vm, const Takeover::Plan& plan, WallTime now) {
  const std::string age = format_duration(now - plan.base.time);
  std::string text = fmt::format("The newest complete checkpoint in reach is {} old", age);
  if (plan.overruled) {
    return text +
           ", and an earlier takeover passed it over. Going on from it leaves behind all work since that takeover, "
           "which becomes a branch if it turns up.";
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
  if (core.parking.vault_of(vm) != nullptr) {
    text += " Another machine may have taken it from the vault since, and have newer work.";
  } else if (primary != core.catalog.self() && !core.mesh.reachable(primary)) {
    text += fmt::format(" {} {}, and may have newer work that is not known here.", core.catalog.name_of(primary),
                        core.last_heard.text(primary));
  }
  return text + " What is left behind becomes a branch when it turns up.";
}

}  // namespace

bool TakeoverApi::is_needed(VmId vm) const {
  return loop_.call([&] { return core_.takeover.is_needed(vm); });
}

bool TakeoverApi::is_needed_after_probe(VmId vm, Reporter& reporter) const {
  sibling<FleetApi>().probe(reporter);
  return !wait(reporter, kForcedTimeout, [&] { return !core_.takeover.is_needed(vm); });
}

std::string TakeoverApi::describe(VmId vm) const {
  return loop_.call([&] {
    const std::optional<Takeover::Plan> plan = core_.takeover.plan(vm);
    return plan && core_.catalog.vm(vm) != nullptr ? describe_plan(core_, vm, *plan, loop_.wall_time()) : "";
  });
}

void TakeoverApi::take_over(VmId vm, Reporter& reporter) const {
  // Reports come with a peer's first words, and a lesser checkpoint must not be chosen for want of them.
  wait(reporter, kForcedTimeout, [&] {
    return core_.replication.at(vm).replica.is_published() &&
           std::ranges::all_of(core_.catalog.machines(), [&](const Member* machine) {
             return !core_.mesh.reachable(machine->id) || core_.gossip.heard_from(machine->id);
           });
  });
  if (const std::string plan = describe(vm); !plan.empty()) reporter.notice("taking over. " + plan);
  complete([&](const auto& done) { core_.takeover.force(vm, done); });
  loop_.call([&] { core_.gossip.send_now(); });
  // A base whose memory is out of reach has been kept as a branch, and the VM goes on without.
  const VmRecord record = sibling<VmApi>().record_of(vm);
  const auto is_base = [&](const auto& entry) {
    return entry.second.is_branch && entry.second.mark.id == record.term.base;
  };
  if (std::ranges::none_of(record.live_labels(), is_base)) return;
  acquire(vm, {Handover::Blocks::may_be_anywhere}, [&] {
    if (!core_.replication.out_of_reach(vm, core_.replication.at(vm).replica.latest())) return;
    core_.runs.change_layout(vm, remove_memory);
  });
}

void TakeoverApi::go_on_from_work_ahead(VmId vm, Reporter& reporter) const {
  const std::optional<LabelId> branch = loop_.call([&]() -> std::optional<LabelId> {
    return core_.handover.is_primary_in_reach(vm) ? core_.fast_forward.branch_ahead(vm) : std::nullopt;
  });
  const CheckpointPtr tip = branch ? core_.store.pinned(vm, label_pin(*branch)) : nullptr;
  if (!tip) return;
  sibling<RunApi>().take_idle(vm);
  sibling<BlockApi>().fetch_all({vm, tip}, kEverywhere, reporter);
  wait(reporter, kReachTimeout, [&] {
    core_.fast_forward.attempt_now(vm);
    return !core_.fast_forward.branch_ahead(vm);
  });
  sibling<BlockApi>().checkpoint(vm);
}

void TakeoverApi::warn_of_unheard_takeover(const VmRecord& before, Reporter& reporter) const {
  std::vector<std::string> silent;
  loop_.call([&] {
    const VmRecord* record = core_.catalog.vm(before.id);
    if (record == nullptr || record->term.rank != before.term.rank) return;
    for (const MachineId machine : core_.last_heard.may_have_taken(*record))
      silent.push_back(fmt::format("{} {}", core_.catalog.name_of(machine), core_.last_heard.text(machine)));
  });
  if (silent.empty()) return;
  reporter.notice(
      fmt::format("{}. If you have since taken {} over there with --force, that work is not here. Both sides are kept "
                  "when the machines meet.",
                  joined(silent, ", and "), sibling<VmApi>().name_of(before.id)));
}

}  // namespace vmroam
