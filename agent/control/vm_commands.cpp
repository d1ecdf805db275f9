#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/points.hpp"
#include "agent/control/whereabouts.hpp"
#include "common/text.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam::commands {
namespace {

Json describe_export(Call& call, VmId vm, const std::string& group, const Volume& disk) {
  const std::string name = export_name(group, disk.name);
  const std::string socket = call.host.paths.nbd_socket();
  return {{"name", call.host.name_of(vm)},
          {"uri", fmt::format("nbd+unix:///{}?socket={}", percent_encoded(name), percent_encoded(socket))},
          {"socket", socket},
          {"export", name},
          {"disk", disk.name},
          {"size_bytes", disk.size_bytes}};
}

Json attach_read_only(Call& call, VmId vm) {
  const ReadablePoint point(call, vm);
  const Volume& disk = chosen_disk(call, point.checkpoint()->layout());
  if (!point.caveat().empty()) call.notice(point.caveat());
  const std::string group = call.loop.call([&] { return call.core.views.attach(vm, point.checkpoint()); });
  call.settle(vm);
  return describe_export(call, vm, group, disk);
}

// The bytes that `machine` has yet to fetch. Throws if they have been out of reach for too long.
uint64_t bytes_to_sync(Call& call, VmId vm, MachineId machine, Instant& last_hopeful) {
  const Outcome obstacle = call.loop.call([&]() -> Outcome {
    if (const Outcome& trouble = call.core.replication.services().fetcher.trouble();
        trouble && machine == call.core.catalog.self())
      return trouble;
    return call.core.replication.out_of_reach(vm, call.core.replication.at(vm).replica.goal());
  });
  const Whereabouts where = whereabouts_of(call, vm);
  const bool matters = machine == where.self || where.bytes_missing_on(machine) != 0;
  if (!obstacle || !matters) last_hopeful = call.loop.now();
  if (call.loop.now() - last_hopeful > kReachPatience) throw Error(*obstacle);
  return where.bytes_missing_on(machine);
}

}  // namespace

Json attach(Call& call) {
  const VmId vm = call.vm();
  if (call.flag("read_only")) return attach_read_only(call, vm);
  if (!call.point().empty()) fail(Failure::usage, "a point in history cannot be written. Add --read-only.");
  Core& core = call.core;
  if (const CheckpointPtr known = core.store.pinned(vm, kLatestPin)) chosen_disk(call, known->layout());
  call.guests.refresh(vm);

  std::string group;
  const bool attached = call.loop.call([&] {
    const Run* run = core.runs.find(vm);
    if (run != nullptr && run->kind == RunKind::attached) group = run->group;
    return !group.empty();
  });
  if (!attached) {
    const bool may_lose_memory = confirm_losing_memory(call, vm);
    call.host.acquire(vm, {}, [&] {
      if (!may_lose_memory) require_no_memory(core, vm);
      const Run* run = core.runs.find(vm);
      if (run != nullptr && run->kind != RunKind::attached) core.runs.vacate(vm);
      group = (run != nullptr ? *run : core.runs.begin(vm, RunKind::attached)).group;
    });
  }
  call.settle(vm);
  const CheckpointPtr current = core.store.pinned(vm, kLatestPin);
  if (!current) fail("the VM has been deleted.");
  return describe_export(call, vm, group, chosen_disk(call, current->layout()));
}

Json detach(Call& call) {
  const VmId vm = call.vm();
  Core& core = call.core;
  const auto is_attached = [&] {
    return core.runs.find(vm) != nullptr && core.runs.find(vm)->kind == RunKind::attached;
  };
  if (!call.flag("force") &&
      call.loop.call([&] { return (is_attached() && core.runs.is_in_use(vm)) || core.views.is_in_use(vm); })) {
    call.confirm(fmt::format("A client is still connected to {}, and would be cut off.", call.host.name_of(vm)),
                 Failure::in_use);
  }
  call.loop.call([&] {
    core.views.detach_all(vm);
    if (is_attached()) core.runs.end(vm);
  });
  call.settle(vm);
  return {{"name", call.host.name_of(vm)}};
}

Json sync(Call& call) {
  Core& core = call.core;
  const VmId vm = call.vm();
  const MachineId machine = call.has("to") ? call.peer("to") : core.catalog.self();
  const Mark goal = freshen(call, vm);
  const auto arrived = [&] {
    const Report* report = core.catalog.report(vm, machine);
    const VmRecord* record = core.catalog.vm(vm);
    return record != nullptr && report != nullptr && report->complete.belongs_to(record->term) &&
           !goal.newer_than(report->complete);
  };
  wire::Message wish;
  wish.mutable_sync()->set_vm(number(vm));
  encode(goal, wish.mutable_sync()->mutable_goal());

  uint64_t total = 0;
  Instant last_hopeful = call.loop.now();
  for (Instant next_wish; !call.loop.call(arrived); call.wait(250ms, arrived)) {
    if (machine == core.catalog.self()) {
      call.loop.call([&] { core.replication.at(vm).puller.hurry(goal); });
    } else if (call.loop.now() >= next_wish) {
      call.request(machine, wish);
      next_wish = call.loop.now() + 1s;
    }
    const uint64_t left = bytes_to_sync(call, vm, machine, last_hopeful);
    total = std::max(total, left);
    call.progress("syncing", total - left, total);
  }
  call.settle(vm);
  return {{"name", call.host.name_of(vm)}, {"machine", call.host.name_of(machine)}, {"synced_bytes", total}};
}

Json set(Call& call) {
  const VmId vm = call.vm();
  const std::string protection = lowercase(call.text("protection"));
  if (protection != "local" && protection != "peer")
    fail(Failure::usage, "say what to set: --protection local, or --protection peer.");
  VmRecord record = call.host.record_of(vm);
  call.loop.call([&] {
    record.settings = {call.core.catalog.stamp_after(record.settings.stamp), protection == "peer"};
    call.core.catalog.merge(record);
  });
  call.settle(vm);
  return {{"name", call.host.name_of(vm)}, {"protection", protection}};
}

Json delete_vm(Call& call) {
  Core& core = call.core;
  const VmId vm = call.vm();
  const std::string name = call.host.name_of(vm);
  call.confirm(fmt::format("This deletes {} and all its data on every machine, for good.", name));
  call.guests.refresh(vm);
  const auto erase = [&core, vm] {
    core.runs.vacate(vm);
    const VmRecord* record = core.catalog.vm(vm);
    if (record == nullptr) return;
    VmRecord deleted = *record;
    deleted.deleted = true;
    core.catalog.merge(deleted);
  };
  // Becoming primary first is what proves that it runs nowhere.
  const MachineId primary = call.host.record_of(vm).term.primary;
  if (call.flag("force") && !call.loop.call([&] { return core.mesh.reachable(primary); })) {
    call.loop.call(erase);
  } else {
    call.host.acquire(vm, {Handover::Blocks::may_be_anywhere}, erase);
  }
  call.settle();
  return {{"deleted", name}};
}

}  // namespace vmroam::commands
