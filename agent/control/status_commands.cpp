#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/points.hpp"
#include "agent/control/whereabouts.hpp"
#include "agent/memory/saved_memory.hpp"
#include "agent/mobility/lost_store.hpp"
#include "common/os/daemon.hpp"
#include "common/units.hpp"

namespace vmroam::commands {
namespace {

// What the loop knows beside where the blocks are.
struct Motion {
  Activity activity = Activity::stopped;
  bool unprotected = false;
  bool used_here = false;
  bool stuck = false;
  std::set<MachineId> awaited;
  double receiving = 0;
  std::map<MachineId, double> sending;
  std::map<MachineId, WallTime> warmed;
  PieceSet damaged;
  std::string trouble;
};

Motion motion_of(Core& core, const Whereabouts& vm) {
  Motion motion;
  const ReplicatedVm& replicated = core.replication.at(vm.record.id);
  const Fetcher& fetcher = core.replication.services().fetcher;
  const MachineId primary = vm.record.term.primary;
  if (const Report* report = primary == vm.self ? &replicated.replica.report() : vm.report(primary))
    motion.unprotected = report->unprotected;
  motion.activity = core.runs.activity_on(primary, vm.record.id);
  motion.used_here = core.runs.is_in_use(vm.record.id);
  motion.stuck = replicated.misses.is_stuck();
  motion.awaited = replicated.misses.awaited();
  for (const Member& machine : vm.machines) {
    motion.receiving += fetcher.bytes_per_second(machine.id);
    motion.sending[machine.id] = core.replication.server().bytes_per_second(machine.id);
  }
  motion.trouble = core.eviction.trouble();
  if (const Outcome loss = loss_of_store(core.catalog, vm.record.id))
    motion.trouble = fmt::format("{} To go on: vmctl resume {} --force", loss->what(), vm.name);
  if (fetcher.trouble() && fetcher.trouble()->system_error() != ENOSPC) motion.trouble = fetcher.trouble()->what();
  if (core.reserve.is_spent()) motion.trouble = core.reserve.complaint();
  // What has been overwritten since, and is in no kept checkpoint, is no longer anybody's concern.
  motion.damaged = replicated.damaged;
  for (const Piece& piece : core.store.absent(pieces_in(motion.damaged)))
    motion.damaged.erase(piece.range, piece.version);
  return motion;
}

const char* state_name(Activity activity, const CheckpointPtr& current) {
  if (activity == Activity::stopped && current && has_saved_memory(current->layout())) return "suspended";
  static constexpr std::array kNames = {"stopped", "running", "paused", "attached", "moving"};
  return kNames.at(static_cast<size_t>(activity));
}

void add_pace(Json& into, uint64_t bytes_left, double bytes_per_second) {
  const bool moving = bytes_left != 0 && bytes_per_second >= 1000;
  into["rate_bytes_per_second"] = moving ? static_cast<uint64_t>(bytes_per_second) : 0;
  into["seconds_left"] = moving ? Json(std::ceil(static_cast<double>(bytes_left) / bytes_per_second)) : Json();
}

Json describe_replica(const Whereabouts& vm, const Motion& motion, MachineId machine, WallTime now) {
  const Report* report = vm.report(machine);
  const Mark complete = report != nullptr && !vm.is_cache(machine) &&
                                (report->complete.belongs_to(vm.record.term) ||
                                 (vm.current && vm.current->descends_from(report->complete.id)))
                            ? report->complete
                            : Mark{};
  const uint64_t behind = vm.bytes_missing_on(machine);
  const bool current = vm.current && behind == 0 && !vm.is_cache(machine) &&
                       (complete.id == vm.current->id || machine == vm.record.term.primary);
  Json replica = {
      {"machine", vm.name_of(machine)},
      {"behind_bytes", behind},
      {"checkpoint_time", complete ? Json(format_time(complete.time)) : Json()},
      {"current", current},
      {"partial", vm.is_cache(machine)},
      {"lag_seconds", complete ? Json(current ? 0 : std::max<int64_t>(0, (now - complete.time) / 1s)) : Json()},
      {"reachable", vm.reachable.contains(machine)}};
  if (motion.warmed.contains(machine) && motion.used_here)
    replica["warm_memory_time"] = format_time(motion.warmed.at(machine));
  add_pace(replica, behind, machine == vm.self ? motion.receiving : motion.sending.at(machine));
  return replica;
}

// Whether the machine could be lost now with no loss of this VM. Trims and definitions count too.
bool is_safe_elsewhere(const Whereabouts& vm, uint64_t only_here_bytes) {
  if (!vm.current || only_here_bytes != 0) return only_here_bytes == 0;
  return std::ranges::any_of(vm.machines, [&](const Member& machine) {
    const Report* report = vm.report(machine.id);
    return machine.id != vm.self && !machine.is_cache && report != nullptr &&
           !vm.current->mark().newer_than(report->latest);
  });
}

Json describe(Call& call, const Whereabouts& vm) {
  Motion motion = call.loop.call([&] { return motion_of(call.core, vm); });
  motion.warmed = call.guests.warmer().warmed(vm.record.id);
  if (const std::string trouble = call.guests.trouble(vm.record.id); !trouble.empty() && !call.core.reserve.is_spent())
    motion.trouble = trouble;
  if (const std::string failure = call.guests.restore_trial().failure(); motion.trouble.empty() && !failure.empty()) {
    if (const std::optional<Run> run = call.host.run_of(vm.record.id); run && run->kind == RunKind::guest)
      motion.trouble = failure;
  }
  const uint64_t only_here = vm.bytes_only_on(vm.self);
  const uint64_t missing = vm.bytes_missing_on(vm.self);
  Json result = {{"name", vm.name},
                 {"state", state_name(motion.activity, vm.current)},
                 {"primary", vm.name_of(vm.record.term.primary)},
                 {"primary_reachable", vm.reachable.contains(vm.record.term.primary)},
                 {"data_bytes", vm.current ? data_bytes(vm.current->map) : 0},
                 {"missing_bytes", missing},
                 {"partial", vm.is_cache(vm.self)},
                 {"reserved_for", vm.record.is_reserved() ? Json(vm.name_of(vm.record.term.primary)) : Json()},
                 {"damaged", describe_ranges(motion.damaged, vm.current)},
                 {"only_here_bytes", only_here},
                 {"safe_to_power_off", !motion.used_here && is_safe_elsewhere(vm, only_here)},
                 {"protection", vm.record.settings.peer_protection ? "peer" : "local"},
                 {"protection_in_effect", vm.record.settings.peer_protection && !motion.unprotected ? "peer" : "local"},
                 {"waiting", motion.stuck},
                 {"waiting_for", Json::array()},
                 {"disks", Json::array()},
                 {"replicas", Json::array()},
                 {"branches", describe_labels(vm, true)}};
  add_pace(result, missing, motion.receiving);
  if (!motion.trouble.empty()) result["trouble"] = motion.trouble;
  for (const MachineId machine : motion.awaited) result["waiting_for"].push_back(vm.name_of(machine));
  for (const Volume& volume : vm.current ? vm.current->layout().volumes : std::vector<Volume>()) {
    if (volume.kind == VolumeKind::disk)
      result["disks"].push_back({{"name", volume.name}, {"size_bytes", volume.size_bytes}});
  }
  for (const Member& machine : vm.machines)
    result["replicas"].push_back(describe_replica(vm, motion, machine.id, call.loop.wall_time()));
  return result;
}

// Which machines hold a range: bit N stands for the Nth.
using HolderBits = uint64_t;

// Calls `visit` with each stretch of `extent` whose holders are the same.
template <class Visit>
void split_by_holders(const Whereabouts& vm, const Holders& holders, const Extent& extent, Visit&& visit) {
  std::map<Sector, HolderBits> flips{{extent.range.end, 0}};
  for (size_t index = 0; index < std::min(vm.machines.size(), kMaxMachines); ++index) {
    const auto held = [&](SectorRange range) {
      flips[range.start] ^= HolderBits{1} << index;
      flips[range.end] ^= HolderBits{1} << index;
    };
    if (vm.machines[index].id == vm.self) {
      vm.lacking.visit_gaps(extent.range, {}, held);
    } else {
      holders.visit_held(vm.machines[index].id, {extent.value, extent.range}, held);
    }
  }
  Sector start = extent.range.start;
  HolderBits bits = 0;
  for (const auto& [sector, flip] : flips) {
    if (sector > start) visit(SectorRange{start, sector}, bits);
    start = sector;
    bits ^= flip;
  }
}

}  // namespace

Json list(Call& call) {
  Json vms = Json::array();
  for (const Whereabouts& vm : whereabouts_of_all(call)) vms.push_back(describe(call, vm));
  return {{"vms", vms}};
}

Json status(Call& call) {
  if (call.has("vm")) return describe(call, whereabouts_of(call, call.vm()));
  Core& core = call.core;
  Json result = call.loop.call([&] {
    const Member* directory = core.catalog.directory();
    const Circumstances& now = core.replication.services().links.circumstances();
    return Json{{"machine",
                 {{"name", core.catalog.name_of(core.catalog.self())},
                  {"pid", ::getpid()},
                  {"metered", now.metered},
                  {"idle", now.haste == Haste::idle},
                  {"on_battery", now.haste == Haste::on_battery}}},
                {"directory",
                 {{"reachable", directory != nullptr && core.mesh.reachable(directory->id)},
                  {"machine", directory != nullptr ? Json(core.catalog.name_of(directory->directory_on)) : Json()}}}};
  });
  const std::optional<pid_t> pid = running_daemon(call.host.paths.directory_lock());
  if (pid && result["directory"]["machine"] == result["machine"]["name"]) result["directory"]["pid"] = *pid;
  result["vms"] = list(call)["vms"];
  result["safe_to_power_off"] = std::all_of(result["vms"].begin(), result["vms"].end(),
                                            [](const Json& vm) { return vm["safe_to_power_off"].get<bool>(); });
  return result;
}

Json blocks(Call& call) {
  const Whereabouts vm = whereabouts_of(call, call.vm());
  if (!vm.current)
    fail(Failure::unreachable, "the map of {} has not arrived. Switch on a machine that has it.", vm.name);
  const Volume& disk = chosen_disk(call, vm.current->layout());
  const uint64_t offset = std::min(call.number("offset"), disk.size_bytes);
  const uint64_t end = offset + std::min(call.number("length", UINT64_MAX), disk.size_bytes - offset);
  const Sector base = disk.range().start;

  struct Stretch {
    SectorRange range;
    MachineId owner;
    HolderBits holders;
  };
  std::vector<Stretch> stretches;
  const Holders holders = vm.holders();
  vm.current->map.visit({base + offset / kSectorBytes, end > offset ? base + sectors_for(end) : 0},
                        [&](const Extent& extent) {
                          if (!has_data(extent.value)) return;
                          split_by_holders(vm, holders, extent, [&](SectorRange range, HolderBits bits) {
                            const MachineId owner = extent.value.writer.machine;
                            if (!stretches.empty() && stretches.back().range.end == range.start &&
                                stretches.back().owner == owner && stretches.back().holders == bits) {
                              stretches.back().range.end = range.end;
                            } else {
                              stretches.push_back({range, owner, bits});
                            }
                          });
                        });

  Json result = {{"name", vm.name},
                 {"disk", disk.name},
                 {"offset", offset},
                 {"length", end - offset},
                 {"machine", vm.name_of(vm.self)},
                 {"machines", Json::array()},
                 {"ranges", Json::array()}};
  for (const Member& machine : vm.machines) result["machines"].push_back(machine.name);
  for (const Stretch& stretch : stretches) {
    Json names = Json::array();
    for (size_t index = 0; index < std::min(vm.machines.size(), kMaxMachines); ++index) {
      if ((stretch.holders >> index & 1) != 0) names.push_back(vm.machines[index].name);
    }
    result["ranges"].push_back({{"offset", (stretch.range.start - base) * kSectorBytes},
                                {"length", stretch.range.bytes()},
                                {"owner", vm.name_of(stretch.owner)},
                                {"holders", names}});
  }
  return result;
}

}  // namespace vmroam::commands
