#include "agent/control/points.hpp"

#include "agent/memory/saved_memory.hpp"
#include "agent/mobility/fetching.hpp"
#include "common/text.hpp"
#include "common/units.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

// A primary may have gigabytes to sync first.
constexpr Duration kFreshenTimeout = 2min;
constexpr Duration kMapPatience = 5min;

}  // namespace

const Volume& chosen_disk(Call& call, const Layout& layout) {
  std::vector<std::string> names;
  for (const Volume& volume : layout.volumes) {
    if (volume.kind != VolumeKind::disk) continue;
    if (!call.has("disk") || volume.name == call.text("disk")) return volume;
    names.push_back(volume.name);
  }
  fail("the VM has no disk '{}'. It has {}.", call.text("disk").substr(0, 100), joined(names));
}

bool confirm_losing_memory(Call& call, VmId vm) {
  const CheckpointPtr latest = call.core.store.pinned(vm, kLatestPin);
  if (!latest || !has_saved_memory(latest->layout())) return false;
  call.confirm(fmt::format("{} is suspended, and would lose its saved memory and all that is open in it.",
                           call.host.name_of(vm)));
  return true;
}

void require_no_memory(Core& core, VmId vm) {
  if (has_saved_memory(core.store.pinned(vm, kLatestPin)->layout()))
    fail("{} has just been suspended. Try again.", core.catalog.name_of(vm));
}

void amend(Call& call, VmId vm, const wire::Amend& change) {
  wire::Message message;
  *message.mutable_amend() = change;
  message.mutable_amend()->set_vm(number(vm));
  if (call.host.record_of(vm).term.primary != call.core.catalog.self()) {
    call.ask_primary(vm, message, kFreshenTimeout);
  } else {
    const auto outcome = call.loop.await<Outcome>(call.loop.now() + kFreshenTimeout, [&](const auto& done) {
      call.core.amendments.apply(message.amend(), done);
    });
    if (!outcome || *outcome)
      throw outcome ? **outcome : Error(Failure::failed, "this machine's disk has not finished syncing.");
  }
  freshen(call, vm);
  call.settle(vm);
}

Mark freshen(Call& call, VmId vm) {
  Core& core = call.core;
  const MachineId primary = call.host.record_of(vm).term.primary;
  Mark mark;
  if (primary == core.catalog.self()) {
    mark = call.host.checkpoint(vm);
  } else {
    wire::Message message;
    message.mutable_freshen()->set_vm(number(vm));
    mark = decode(call.request(primary, message, kFreshenTimeout).mark());
  }
  // A primary that was handed the VM a moment ago may not have the newest map itself.
  call.loop.call([&] {
    for (const Report* report : core.catalog.reports(vm)) {
      if (report->latest.belongs_to(core.catalog.vm(vm)->term) && report->latest.newer_than(mark))
        mark = report->latest;
    }
  });
  await_map(call.host, vm, mark);
  return mark;
}

ReadablePoint::ReadablePoint(Call& call, VmId vm) : call_(call), vm_(vm) {
  Core& core = call.core;
  if (!call.point().empty())
    fail("{} has no snapshot, branch or checkpoint '{}'.", call.host.name_of(vm), call.point());
  const MachineId primary = call.host.record_of(vm).term.primary;
  const auto latest = [&] {
    return call.loop.call([&] { return core.replication.at(vm).replica.latest().checkpoint(); });
  };

  const Instant probed = call.loop.now();
  call.loop.call([&] { core.mesh.routes().probe(); });
  call.wait(kReachPatience, [&] {
    return std::ranges::all_of(core.catalog.machines(), [&](const Member* machine) {
      return !core.mesh.reachable(machine->id) || core.mesh.routes().has_answered_since(machine->id, probed);
    });
  });
  // An agent that has just started gets a moment to find the primary, but a machine that is off must not cost 10 s.
  const bool ours = primary == core.catalog.self();
  Outcome silence = Error(Failure::unreachable, "");
  if (ours || call.wait(1s, [&] { return core.mesh.reachable(primary); }))
    silence = attempt([&] { freshen(call, vm); });
  if (silence && silence->failure() != Failure::unreachable) throw Error(*silence);

  const CheckpointPtr offered = silence || ours ? nullptr : fetch_map(primary);
  const Outcome obstacle = try_hold(offered ? offered : latest());
  if (!obstacle) {
    if (silence)
      caveat_ = fmt::format("{} is out of reach and may have newer work. This is the checkpoint of {}.",
                            call.host.name_of(primary), format_time(checkpoint_->time));
    return;
  }

  std::vector<Report> complete = call.loop.call([&] {
    std::vector<Report> found;
    for (const Report* report : core.catalog.reports(vm)) {
      const bool in_reach = report->machine == core.catalog.self() || core.mesh.reachable(report->machine);
      if (in_reach && report->complete.belongs_to(core.catalog.vm(vm)->term)) found.push_back(*report);
    }
    return found;
  });
  std::ranges::stable_sort(complete,
                           [](const Report& a, const Report& b) { return a.complete.newer_than(b.complete); });
  for (const Report& report : complete) {
    const CheckpointPtr here = call.loop.call([&] { return core.replication.at(vm).replica.complete(); });
    if (try_hold(report.complete.newer_than(mark_of(here)) ? fetch_map(report.machine) : here)) continue;
    outdated_ = true;
    caveat_ = fmt::format("{} The newest checkpoint that is complete in reach is that of {}.", obstacle->what(),
                          format_time(checkpoint_->time));
    return;
  }
  throw Error(*obstacle);
}

CheckpointPtr ReadablePoint::fetch_map(MachineId peer) {
  Core& core = call_.core;
  return call_.loop
      .await<CheckpointPtr>(call_.loop.now() + kMapPatience,
                            [&](const auto& done) {
                              const Replica& replica = core.replication.at(vm_).replica;
                              core.replication.services().maps.fetch(
                                  peer, vm_, MapPurpose::view, {replica.latest().checkpoint(), replica.complete()},
                                  done);
                            })
      .value_or(nullptr);
}

Outcome ReadablePoint::try_hold(const CheckpointPtr& checkpoint) {
  release();
  if (!checkpoint)
    return Error(Failure::unreachable, fmt::format("no machine in reach has the map of {}. Switch on one that does.",
                                                   call_.host.name_of(vm_)));
  Core& core = call_.core;
  Outcome obstacle = call_.loop.call([&] {
    hold_ = core.views.hold(vm_, checkpoint);
    Shortfall shortfall(core.replication.at(vm_).replica.complete());
    shortfall.move_to(core.store, checkpoint);
    return core.replication.out_of_reach(vm_, shortfall);
  });
  checkpoint_ = checkpoint;
  if (obstacle) release();
  return obstacle;
}

void ReadablePoint::release() {
  if (!hold_.empty()) attempt([&] { call_.loop.call([&] { call_.core.views.release(vm_, hold_); }); });
  hold_.clear();
}

}  // namespace vmroam
