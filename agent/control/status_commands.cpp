// `vmctl list` and `vmctl status`.
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/describe.hpp"
#include "agent/hypervisor/unreplicated_writes.hpp"
#include "agent/memory/saved_memory.hpp"
#include "agent/status/power_off.hpp"
#include "agent/status/removal.hpp"
#include "common/os/daemon.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam::commands {
namespace {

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

Json describe_replica(const BlockLocations& vm, const LiveState& live, const std::map<MachineId, WallTime>& warmed,
                      MachineId machine, WallTime now) {
  const Report* report = vm.report(machine);
  const Mark complete = vm.complete_on(machine);
  const uint64_t behind = vm.bytes_missing_on(machine);
  const bool current = vm.is_current_on(machine);
  Json replica = {
      {"machine", vm.name_of(machine)},
      {"behind_bytes", behind},
      {"checkpoint_time", complete ? Json(format_time(complete.time)) : Json()},
      {"current", current},
      {"partial", vm.is_cache(machine)},
      {"lag_seconds", complete ? Json(current ? 0 : std::max<int64_t>(0, (now - complete.time) / 1s)) : Json()},
      {"reachable", vm.reachable.contains(machine)},
      {"may_have_newer_work", machine == vm.record.term.primary && !vm.reachable.contains(machine)}};
  if (vm.is_vault(machine)) replica["vault"] = true;
  if (live.vault_troubles.contains(machine)) replica["trouble"] = live.vault_troubles.at(machine);
  add_last_heard(replica, vm.last_heard.at(machine), now);
  const bool is_stuck = report != nullptr && !report->trouble.empty() && machine != vm.self;
  if (is_stuck) replica["trouble"] = report->trouble;
  if (warmed.contains(machine) && live.used_here) replica["warm_memory_time"] = format_time(warmed.at(machine));
  add_pace(replica, is_stuck ? 0 : behind, machine == vm.self ? live.receiving : live.sending.at(machine));
  return replica;
}

void add_kept_for_absent(Json& into, const KeptForAbsent& kept, const BlockLocations& vm) {
  into["kept_for_absent_bytes"] = kept.bytes;
  into["kept_for"] = kept.machines;
  if (kept.bytes > into["data_bytes"].get<uint64_t>() && !into.contains("trouble")) {
    into["trouble"] = fmt::format(
        "more is kept for takeovers than {} itself holds. That ends when {} has been switched on, or removed with "
        "'vmctl peer remove'.",
        vm.name, joined(kept.machines, " and "));
  }
}

Json describe(Call& call, const BlockLocations& vm) {
  LiveState live = call.status.live_state(vm);
  if (const std::string trouble = call.guests.trouble(vm.record.id); !trouble.empty() && !call.store.is_full())
    live.trouble = trouble;
  if (const std::string failure = call.restore_trial.failure(); live.trouble.empty() && !failure.empty()) {
    if (const std::optional<Run> run = call.runs.run_of(vm.record.id); run && run->kind == RunKind::guest)
      live.trouble = failure;
  }
  std::vector<std::string> troubles = call.listed_domains.troubles(vm.record.id);
  // The guest's own machine has said it already, with the remedy.
  if (vm.current && call.guests.trouble(vm.record.id).empty())
    troubles.insert(troubles.begin(), describe_diversions(vm.current->layout().definition));
  troubles.insert(troubles.begin(), live.trouble);
  std::erase(troubles, "");
  live.trouble = joined(troubles, "\n  Also, ");
  const uint64_t only_here = vm.bytes_only_on(vm.self);
  const uint64_t missing = vm.bytes_missing_on(vm.self);
  std::vector<std::string> dangers = dangers_of_power_off(vm, live.used_here, live.activity);
  if (vm.current && !describe_diversions(vm.current->layout().definition, vm.name_of(vm.self)).empty())
    dangers.push_back(
        fmt::format("{0} has work in a file here that is not replicated. 'vmctl status {0}' names it.", vm.name));
  const std::string need = need_to_resume(vm, live.used_here);
  Json result = {{"name", vm.name},
                 {"state", state_name(live.activity, vm.current)},
                 {"primary", vm.name_of(vm.record.term.primary)},
                 {"primary_reachable", vm.reachable.contains(vm.record.term.primary)},
                 {"parked", vm.is_vault(vm.record.term.primary)},
                 {"data_bytes", vm.current ? data_bytes(vm.current->map) : 0},
                 {"missing_bytes", missing},
                 {"partial", vm.is_cache(vm.self)},
                 {"reserved_for", vm.record.is_reserved() ? Json(vm.name_of(vm.record.term.primary)) : Json()},
                 {"damaged", describe_ranges(damage_in(call.store, vm.record.id), vm.current)},
                 {"lost_bytes", bytes_in(vm.lost)},
                 {"only_here_bytes", only_here},
                 {"safe_to_power_off", dangers.empty()},
                 {"unsafe_because", dangers},
                 {"needed_because", need.empty() ? Json() : Json(need)},
                 {"protection", vm.record.settings.peer_protection ? "peer" : "local"},
                 {"protection_in_effect", vm.record.settings.peer_protection && !live.unprotected ? "peer" : "local"},
                 {"waiting", live.stuck},
                 {"waiting_for", Json::array()},
                 {"maybe_taken_by", Json::array()},
                 {"disks", Json::array()},
                 {"replicas", Json::array()},
                 {"branches", describe_labels(vm, true)}};
  add_pace(result, missing, live.receiving);
  if (const MachineId vault = vault_to_park_on(vm); vault != MachineId::none) result["can_park_on"] = vm.name_of(vault);
  if (!live.trouble.empty()) result["trouble"] = live.trouble;
  add_kept_for_absent(result, kept_for_absent(vm, call.store), vm);
  for (const MachineId machine : live.awaited) result["waiting_for"].push_back(vm.name_of(machine));
  for (const MachineId machine : vm.maybe_taken_by) result["maybe_taken_by"].push_back(vm.name_of(machine));
  for (const Volume& volume : vm.current ? vm.current->layout().volumes : std::vector<Volume>()) {
    if (volume.kind == VolumeKind::disk)
      result["disks"].push_back({{"name", volume.name}, {"size_bytes", volume.size_bytes}});
  }
  const std::map<MachineId, WallTime> warmed = call.warmer.warmed(vm.record.id);
  for (const MachineId replica : vm.replicas())
    result["replicas"].push_back(describe_replica(vm, live, warmed, replica, real_wall_time()));
  return result;
}

Json describe_all(Call& call) {
  Json vms = Json::array();
  for (const BlockLocations& vm : call.status.locate_all()) vms.push_back(describe(call, vm));
  return vms;
}

}  // namespace

Json list(Call& call) {
  Json deleted = Json::array();
  for (const VmRecord& record : call.vms.in_trash())
    deleted.push_back({{"name", record.name}, {"kept_until", format_time(record.kept_until)}});
  for (const VmId vm : call.vms.ids()) call.history.announce_new_branches(vm, call);
  Json result = {{"vms", describe_all(call)}};
  if (!deleted.empty()) result["deleted"] = deleted;
  return result;
}

Json status(Call& call) {
  if (call.has("vm")) return describe(call, call.status.locate(call.vm()));
  const std::optional<Member> directory = call.fleet.directory();
  const MachineApi::Health health = call.machine.health();
  Json result = {{"machine",
                  {{"name", call.fleet.name_of(call.fleet.self())},
                   {"pid", ::getpid()},
                   {"metered", health.state.metered},
                   {"idle", health.state.power == PowerState::idle},
                   {"on_battery", health.state.power == PowerState::on_battery}}},
                 {"directory",
                  {{"reachable", directory && call.fleet.is_in_reach(directory->id)},
                   {"machine", directory ? Json(call.fleet.name_of(directory->directory_on)) : Json()}}}};
  const std::optional<pid_t> pid = running_daemon(call.paths.directory_lock());
  if (pid && result["directory"]["machine"] == result["machine"]["name"]) result["directory"]["pid"] = *pid;
  if (!health.duplicate_key_trouble.empty()) result["machine"]["trouble"] = health.duplicate_key_trouble;
  result["vms"] = describe_all(call);
  result["needed_to_resume"] = Json::array();
  for (const Json& vm : result["vms"]) {
    if (!vm["needed_because"].is_null()) result["needed_to_resume"].push_back(vm["name"]);
  }
  result["safe_to_power_off"] = std::all_of(result["vms"].begin(), result["vms"].end(),
                                            [](const Json& vm) { return vm["safe_to_power_off"].get<bool>(); });
  return result;
}

}  // namespace vmroam::commands
