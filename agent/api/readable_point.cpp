#include "agent/api/readable_point.hpp"

#include "agent/control/new_branches.hpp"
#include "agent/api/block_api.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/text.hpp"
#include "common/units.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

// A primary may have gigabytes to sync first.
constexpr Duration kFreshenTimeout = 2min;
constexpr Duration kPointTimeout = 5min;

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
    call.host.complete([&](const auto& done) { call.core.amendments.apply(message.amend(), done); });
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

void tell_of_diverted(Call& call, const CheckpointPtr& checkpoint) {
  const std::string missing = checkpoint ? describe_diversions(checkpoint->layout().definition) : "";
  if (!missing.empty()) call.notice(missing);
}

CheckpointPtr fresh_checkpoint(Call& call, VmId vm) {
  freshen(call, vm);
  CheckpointPtr latest = call.core.store.pinned(vm, kLatestPin);
  if (!latest) fail("the VM has been deleted.");
  return latest;
}

std::string fresh_definition(Call& call, VmId vm) {
  freshen(call, vm);
  if (const std::unique_lock only_us(call.host.mutex_of(vm), 1s); only_us)
    attempt([&] { call.guests.listed_domains().adopt_changes(vm); });  // there may be no libvirt here
  return fresh_checkpoint(call, vm)->layout().definition;
}

ReadablePoint::ReadablePoint(Call& call, VmId vm, const std::string& name, bool insist)
    : call_(call), vm_(vm), insist_(insist) {
  call.probe();
  const Outcome error = attempt([&] {
    name.empty() ? take_newest() : take_named(name);
    tell_of_diverted(call, checkpoint_);
  });
  if (!error) return;
  release();
  throw Error(*error);
}

void ReadablePoint::take_named(const std::string& name) {
  Core& core = call_.core;
  std::vector<std::string> names;
  Mark wanted;
  for (const auto& [id, label] : call_.host.record_of(vm_).live_labels()) {
    if (names.emplace_back(label.name) == name) wanted = label.mark;
  }
  for (const auto& [known, checkpoint] :
       call_.loop.call([&] { return core.replication.at(vm_).history.checkpoints(); })) {
    if (names.emplace_back(known) == name && !wanted) wanted = checkpoint->mark();
  }
  if (!wanted) {
    const std::string vm = call_.host.name_of(vm_);
    fail(
        "{0} has no snapshot, branch or checkpoint '{1}'.{2} 'vmctl snapshot list {0}' and 'vmctl branch list {0}' "
        "show them.",
        vm, name.substr(0, 100), suggestion(name, names));
  }
  CheckpointPtr checkpoint = call_.loop.call([&] { return core.replication.at(vm_).labels.find(wanted.id); });
  for (const Neighbour& peer : call_.loop.call([&] { return core.links.neighbours(vm_); })) {
    if (!checkpoint) checkpoint = fetch_map(peer.id, wanted.id);
  }
  if (const Outcome obstacle = try_pin(checkpoint)) throw Error(*obstacle);
  note_branch_seen(call_, vm_, name);
}

void ReadablePoint::take_newest() {
  Call& call = call_;
  Core& core = call.core;
  const VmId vm = vm_;
  const Term term = call.host.record_of(vm).term;
  const MachineId primary = term.primary;
  const auto latest = [&] {
    return call.loop.call([&] {
      const Replica& replica = core.replication.at(vm).replica;
      return replica.is_on_main(mark_of(replica.latest().checkpoint())) ? replica.latest().checkpoint() : nullptr;
    });
  };
  // An agent that has just started gets a moment to find the primary, but a machine that is off must not cost 10 s.
  const bool ours = primary == core.catalog.self();
  Outcome silence = Error(Failure::unreachable, "");
  if (ours || call.wait(1s, [&] { return core.mesh.reachable(primary); }))
    silence = attempt([&] { freshen(call, vm); });
  if (silence && silence->failure() != Failure::unreachable) throw Error(*silence);

  const CheckpointPtr offered = silence || ours ? nullptr : fetch_map(primary);
  const Outcome obstacle = try_pin(offered ? offered : latest());
  if (!obstacle) {
    if (silence)
      caveat_ = fmt::format("{} is out of reach and may have newer work. This is the checkpoint of {}.",
                            call.host.name_of(primary), format_time(checkpoint_->time));
    else if (const Mark mark = checkpoint_->mark(); !mark.reaches(term) && mark.term < term.rank)
      caveat_ = fmt::format("the last writes to {} may be on no machine in reach. This is the checkpoint of {}.",
                            call.host.name_of(vm), format_time(checkpoint_->time));
    return;
  }

  std::vector<Report> complete = call.loop.call([&] {
    std::vector<Report> found;
    for (const Report* report : core.catalog.reports(vm)) {
      const bool in_reach = report->machine == core.catalog.self() || core.mesh.reachable(report->machine);
      if (in_reach && core.replication.at(vm).replica.is_on_main(report->complete)) found.push_back(*report);
    }
    return found;
  });
  std::ranges::stable_sort(complete,
                           [](const Report& a, const Report& b) { return a.complete.newer_than(b.complete); });
  for (const Report& report : complete) {
    const CheckpointPtr here = call.loop.call([&] { return core.replication.at(vm).replica.complete(); });
    if (try_pin(report.complete.id != mark_of(here).id && report.machine != core.catalog.self()
                    ? fetch_map(report.machine)
                    : here))
      continue;
    outdated_ = true;
    caveat_ = fmt::format("{} The newest checkpoint that is complete in reach is that of {}.", obstacle->what(),
                          format_time(checkpoint_->time));
    return;
  }
  throw Error(*obstacle);
}

CheckpointPtr ReadablePoint::fetch_map(MachineId peer, const CheckpointId& label) {
  Core& core = call_.core;
  return call_.loop
      .await<CheckpointPtr>(call_.loop.now() + kPointTimeout,
                            [&](const auto& done) {
                              const Replica& replica = core.replication.at(vm_).replica;
                              core.maps.fetch(peer, vm_, label ? MapPurpose::label : MapPurpose::view,
                                              {replica.latest().checkpoint(), replica.complete()}, done, label);
                            })
      .value_or(nullptr);
}

Outcome ReadablePoint::try_pin(const CheckpointPtr& checkpoint) {
  release();
  if (!checkpoint)
    return Error(Failure::unreachable, fmt::format("no machine in reach has the map of {}. Switch on one that does.",
                                                   call_.host.name_of(vm_)));
  Core& core = call_.core;
  Outcome obstacle = call_.loop.call([&] {
    pin_ = core.views.pin(vm_, checkpoint);
    MissingBlocks missing_blocks(core.replication.at(vm_).replica.complete());
    missing_blocks.move_to(core.store, checkpoint);
    return insist_ ? core.replication.out_of_reach(vm_, missing_blocks) : std::nullopt;
  });
  checkpoint_ = checkpoint;
  if (obstacle) release();
  return obstacle;
}

void ReadablePoint::release() {
  if (!pin_.empty()) attempt([&] { call_.loop.call([&] { call_.core.views.release(vm_, pin_); }); });
  pin_.clear();
}

}  // namespace vmroam
