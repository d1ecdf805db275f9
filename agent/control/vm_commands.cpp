#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/describe.hpp"
#include "agent/control/forcing.hpp"
#include "agent/control/new_branches.hpp"
#include "agent/control/new_vm.hpp"
#include "agent/api/readable_point.hpp"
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
  const ReadablePoint point(call, vm, call.point());
  const Volume& disk = chosen_disk(call, point.checkpoint()->layout());
  if (!point.caveat().empty()) call.notice(point.caveat());
  announce_new_branches(call, vm);
  const std::string group = call.loop.call([&] { return call.core.views.attach(vm, point.checkpoint()); });
  call.settle(vm);
  return describe_export(call, vm, group, disk);
}

// The bytes that `machine` has yet to fetch. Throws if they have been out of reach for too long.
uint64_t bytes_to_sync(Call& call, VmId vm, MachineId machine, Instant& last_unblocked) {
  const Outcome obstacle = call.loop.call([&]() -> Outcome {
    const Outcome& trouble = call.core.fetcher.trouble();
    if (trouble && machine == call.core.catalog.self()) return trouble;
    return call.core.replication.out_of_reach(vm, call.core.replication.at(vm).replica.goal());
  });
  const BlockLocations where = locate_blocks(call, vm);
  const uint64_t left = where.bytes_missing_on(machine);
  if (!where.lost.empty() && left <= bytes_in(where.lost)) fail("all else has arrived, but {}", describe_loss(where));
  if (!obstacle) last_unblocked = call.loop.now();
  if (call.loop.now() - last_unblocked > kReachTimeout) throw Error(*obstacle);
  return left;
}

void require_full_replica(Call& call, MachineId machine) {
  if (!call.loop.call([&] { return call.core.catalog.is_cache(machine); })) return;
  fail(
      "{} is a cache, and never holds all of a VM. Lift that there: vmctl config set max_space none, and replicate "
      "true.",
      call.host.name_of(machine));
}

// Returns how much there was to fetch.
uint64_t wait_for_sync(Call& call, VmId vm, MachineId machine) {
  Core& core = call.core;
  const Mark goal = freshen(call, vm);
  const auto arrived = [&] { return core.replication.has_all(vm, machine, goal); };
  wire::Message request;
  request.mutable_sync()->set_vm(number(vm));
  encode(goal, request.mutable_sync()->mutable_goal());

  uint64_t total = 0;
  Instant last_unblocked = call.loop.now();
  for (Instant next_request; !call.loop.call(arrived); call.wait(250ms, arrived)) {
    require_full_replica(call, machine);
    if (machine == core.catalog.self()) {
      call.loop.call([&] { core.replication.at(vm).puller.hurry(goal); });
    } else if (call.loop.now() >= next_request) {
      call.request(machine, request);
      next_request = call.loop.now() + 1s;
    }
    const uint64_t left = bytes_to_sync(call, vm, machine, last_unblocked);
    total = std::max(total, left);
    call.progress("syncing", total - left, total);
  }
  return total;
}

void grow(Call& call, VmId vm) {
  freshen(call, vm);
  const CheckpointPtr latest = call.core.store.pinned(vm, kLatestPin);
  if (!latest) fail("the VM has been deleted.");
  const Volume& disk = chosen_disk(call, latest->layout());
  if (call.number("size") == 0) fail(Failure::usage, "a disk can only grow. Write its new size, like 60G.");
  wire::Amend change;
  change.set_disk(disk.name);
  change.set_size_bytes(call.number("size"));
  change.set_forget_memory(change.size_bytes() > disk.size_bytes && confirm_losing_memory(call, vm));
  amend(call, vm, change);
}

}  // namespace

Json attach(Call& call) {
  const VmId vm = call.vm();
  if (call.flag("read_only")) return attach_read_only(call, vm);
  if (!call.point().empty()) fail(Failure::usage, "a point in history cannot be written. Add --read-only.");
  Core& core = call.core;
  if (const CheckpointPtr known = core.store.pinned(vm, kLatestPin)) chosen_disk(call, known->layout());

  std::string group;
  with_takeover(call, vm, [&] {
    const auto is_attached = [&] {
      const Run* run = core.runs.find(vm);
      if (run != nullptr && run->ends_with_agent)
        fail(Failure::in_use, "{} is getting a new disk. Try again when that is copied.", core.catalog.name_of(vm));
      if (run != nullptr && run->kind == RunKind::attached && !core.replication.at(vm).replica.is_overruled())
        group = run->group;
      return !group.empty();
    };
    if (call.loop.call(is_attached)) return;
    call.guests.refresh(vm);
    call.wait(1s, [&] { return core.replication.at(vm).replica.is_current(); });
    const bool may_lose_memory = confirm_losing_memory(call, vm);
    call.host.acquire(vm, {}, [&] {
      if (is_attached()) return;
      core.runs.vacate(vm);
      if (!may_lose_memory) require_no_memory(core, vm);
      group = core.runs.begin(vm, RunKind::attached).group;
    });
  });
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
  const VmId vm = call.vm();
  const MachineId machine = call.has("to") ? call.peer("to") : call.core.catalog.self();
  require_full_replica(call, machine);
  const uint64_t total = wait_for_sync(call, vm, machine);
  tell_of_diverted(call, call.core.store.current(vm));
  call.settle(vm);
  return {{"name", call.host.name_of(vm)}, {"machine", call.host.name_of(machine)}, {"synced_bytes", total}};
}

Json offline(Call& call) {
  Core& core = call.core;
  const VmId vm = call.vm();
  require_full_replica(call, core.catalog.self());
  call.guests.refresh(vm);
  // First, so that nobody takes it back while the rest comes.
  bool was_reserved = false;
  call.host.acquire(vm, {}, [&] {
    was_reserved = core.catalog.vm(vm)->is_reserved();
    core.catalog.update(vm, [](VmRecord& record) { record.set_reserved(true); });
  });
  if (const Outcome error = attempt([&] { wait_for_sync(call, vm, core.catalog.self()); })) {
    call.loop.call([&] { core.catalog.update(vm, [&](VmRecord& record) { record.set_reserved(was_reserved); }); });
    throw Error(*error);
  }
  call.settle(vm);
  return {{"name", call.host.name_of(vm)}, {"reserved_for", call.host.name_of(core.catalog.self())}};
}

Json online(Call& call) {
  const VmId vm = call.vm();
  wire::Amend change;
  change.set_end_reservation(true);
  if (call.host.record_of(vm).is_reserved()) amend(call, vm, change);
  return {{"name", call.host.name_of(vm)}};
}

Json set(Call& call) {
  const VmId vm = call.vm();
  const std::string protection = lowercase(call.text("protection"));
  const bool sets_hardware = call.has("memory") || call.has("cpus") || call.has("cdrom");
  if (call.has("protection") ? protection != "local" && protection != "peer" : !call.has("size") && !sets_hardware) {
    fail(Failure::usage,
         "say what to set: --memory, --cpus, --cdrom, --size, --protection local or --protection peer.");
  }
  if (call.has("disk") && !call.has("size"))
    call.notice("--disk goes with --size. Protection is for all of a VM's disks.");
  Json result = {{"name", call.host.name_of(vm)}};
  if (sets_hardware) desktop_spec(call);  // a mistake is named before anything changes
  if (call.has("size")) {
    grow(call, vm);
    result["size_bytes"] = round_up(call.number("size"), kSectorBytes);
  }
  if (sets_hardware) set_hardware(call, vm, result);
  if (call.has("protection")) {
    Catalog& catalog = call.core.catalog;
    call.loop.call([&] {
      catalog.update(vm, [&](VmRecord& record) {
        record.settings = {catalog.stamp_after(record.settings.stamp), protection == "peer"};
      });
    });
    call.settle(vm);
  }
  result["protection"] = call.host.record_of(vm).settings.peer_protection ? "peer" : "local";
  return result;
}

}  // namespace vmroam::commands
