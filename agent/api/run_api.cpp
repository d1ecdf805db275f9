#include "agent/api/run_api.hpp"

#include "agent/core.hpp"
#include "agent/memory/saved_memory.hpp"

namespace vmroam {
namespace {

bool is_warming_allowed(const Core& core, VmId vm) {
  const Run* run = core.runs.find(vm);
  return core.config.warm_memory && run != nullptr && run->transition.phase == Phase::settled &&
         core.handover.is_staying() && core.links.machine_state().power != PowerState::on_battery;
}

}  // namespace

std::optional<Run> RunApi::run_of(VmId vm) const {
  return loop_.call([&] {
    const Run* run = core_.runs.find(vm);
    return run == nullptr ? std::nullopt : std::optional(*run);
  });
}

std::vector<VmId> RunApi::guests() const {
  return loop_.call([&] { return core_.runs.vms(RunKind::guest); });
}

MachineId RunApi::host_of_guest(VmId vm) const {
  return loop_.call([&] {
    const VmRecord* record = core_.catalog.vm(vm);
    const Activity activity = record != nullptr ? core_.runs.activity_on(record->term.primary, vm) : Activity::stopped;
    return activity == Activity::stopped || activity == Activity::attached ? MachineId::none : record->term.primary;
  });
}

bool RunApi::await_stopped(VmId vm, MachineId machine, Duration timeout, Reporter& reporter) const {
  return wait(reporter, timeout, [&] { return core_.runs.activity_on(machine, vm) == Activity::stopped; });
}

void RunApi::await_no_guests(Instant deadline) const {
  loop_.wait_until([&] { return core_.runs.vms(RunKind::guest).empty(); }, deadline);
}

void RunApi::take(VmId vm, const Handover::Conditions& conditions) const {
  acquire(vm, conditions, [] {});
}

void RunApi::take_idle(VmId vm) const {
  acquire(vm, {Handover::Blocks::may_be_anywhere}, [&] { core_.runs.vacate(vm); });
}

bool RunApi::reserve(VmId vm) const {
  bool was_reserved = false;
  acquire(vm, {}, [&] {
    was_reserved = core_.catalog.vm(vm)->is_reserved();
    core_.catalog.update(vm, [](VmRecord& record) { record.set_reserved(true); });
  });
  return was_reserved;
}

void RunApi::restore_reservation(VmId vm, bool was_reserved) const {
  loop_.call([&] { core_.catalog.update(vm, [&](VmRecord& record) { record.set_reserved(was_reserved); }); });
}

void RunApi::require_unreserved(VmId vm) const {
  loop_.call([&] { core_.handover.require_unreserved(vm, core_.catalog.self()); });
}

std::string RunApi::new_export_group(VmId vm) const {
  return loop_.call([&] { return vmroam::new_export_group(loop_, core_.catalog, vm); });
}

RunApi::GuestRun RunApi::begin_guest(VmId vm, bool may_restore, const std::function<void(const Layout&)>& check_boot,
                                     const std::string& group) const {
  GuestRun run;
  acquire(vm, {}, [&] {
    core_.runs.vacate(vm);
    run.checkpoint = core_.store.pinned(vm, kLatestPin);
    run.restores = may_restore && has_saved_memory(run.checkpoint->layout());
    if (run.restores) {
      core_.runs.begin_arrival(vm, {Phase::arriving, false, MachineId::none, 0, {}}, run.checkpoint);
    } else {
      check_boot(run.checkpoint->layout());
      core_.runs.begin(vm, RunKind::guest, group);
    }
  });
  return run;
}

void RunApi::set_activity(VmId vm, Activity activity) const {
  loop_.call([&] { core_.runs.set_activity(vm, activity); });
}

bool RunApi::is_overruled(VmId vm) const {
  return loop_.call([&] { return core_.replication.at(vm).replica.is_overruled(); });
}

void RunApi::limit_waits(VmId vm, const Run& run) const {
  if (!run.disks.empty()) loop_.call([&] { core_.replication.at(vm).misses.limit_waits(run.disks[0]); });
}

bool RunApi::owes_blocks(VmId vm) const {
  return loop_.call([&] { return core_.replication.at(vm).misses.owes_blocks(); });
}

void RunApi::cut_off(VmId vm) const {
  loop_.call([&] { core_.runs.cut_off(vm); });
}

void RunApi::end(VmId vm, bool force) const {
  loop_.call([&] { force ? core_.runs.end(vm) : core_.runs.vacate(vm); });
}

std::vector<Neighbour> RunApi::peers_to_warm(VmId vm) const {
  return loop_.call([&] {
    std::vector<Neighbour> found = core_.links.neighbours(vm);
    // A peer's disk comes first: much of the memory is in it.
    std::erase_if(found, [&](const Neighbour& peer) {
      const Member* member = core_.catalog.member(peer.id);
      return !is_warming_allowed(core_, vm) || peer.link == LinkKind::metered || peer.report == nullptr ||
             !peer.report->complete || member == nullptr || !member->host;
    });
    return found;
  });
}

bool RunApi::may_warm(VmId vm, MachineId peer) const {
  return loop_.call([&] { return is_warming_allowed(core_, vm) && core_.links.kind(peer) != LinkKind::metered; });
}

std::vector<MachineId> RunApi::vaults_to_warm(VmId vm) const {
  return loop_.call([&] {
    std::vector<MachineId> found;
    if (!is_warming_allowed(core_, vm) || core_.catalog.machines().size() < 2) return found;
    const auto has_disk = [&](const HeldPoint& point) { return point.vm == vm && point.is_safe; };
    for (const VaultLink* link : core_.vaults.all()) {
      if (!link->address().is_folder() && link->is_in_reach() && !link->trouble() && !link->is_metered() &&
          obstacle_to_parking(core_.catalog, *link).empty() && std::ranges::any_of(link->local().held, has_disk))
        found.push_back(link->id());
    }
    return found;
  });
}

}  // namespace vmroam
