// The commands about vaults.
#include <filesystem>
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/describe.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam::commands {
namespace {

namespace fs = std::filesystem;

MachineId chosen_vault(Call& call) {
  const std::string name = call.text("name");
  if (const MachineId found = call.vaults.find(name); found != MachineId::none) return found;
  std::vector<std::string> names;
  for (const VaultState& vault : call.vaults.all()) names.push_back(vault.name);
  fail("there is no vault named '{}'.{} 'vmctl vault list' shows those that there are.", name.substr(0, 100),
       suggestion(name, names));
}

VaultState state_of_vault(Call& call, MachineId id) {
  for (const VaultState& vault : call.vaults.all()) {
    if (vault.id == id) return vault;
  }
  fail("the vault has just been removed.");
}

Credentials given_credentials(Call& call) { return {call.text("access_key"), call.text("secret_key")}; }

// Such a program shows each machine its own copy, in which two claims do not see each other.
std::string copying_program(const std::string& folder) {
  static const std::map<std::string, std::string> kMarks = {
      {".dropbox", "Dropbox"}, {".stfolder", "Syncthing"}, {".nextcloudsync.log", "Nextcloud"}};
  std::error_code none;
  for (fs::path path = fs::weakly_canonical(folder, none); path.has_relative_path(); path = path.parent_path()) {
    for (const auto& [mark, program] : kMarks) {
      // Dropbox keeps its settings in a folder of that name, in the home folder.
      if (program == "Dropbox" ? fs::is_regular_file(path / mark, none) : fs::exists(path / mark, none)) return program;
    }
  }
  return "";
}

// Throws if a vault cannot lie in the folder. Returns false, after a notice, if no VM can be parked there.
bool admit_folder(Call& call, const std::string& folder) {
  std::error_code none;
  if ((fs::weakly_canonical(folder, none).string() + "/")
          .starts_with(fs::weakly_canonical(call.paths.data, none).string() + "/"))
    fail(Failure::usage, "a vault cannot lie in this machine's own data folder. Choose one on another disk.");
  const std::string copier = copying_program(folder);
  if (!copier.empty())
    call.notice(fmt::format("{} copies this folder, so it serves for backups, and no VM is parked on it.", copier));
  return copier.empty();
}

StoreAddress given_address(Call& call) {
  return {call.text("location"), call.text("endpoint"), call.text("region"), given_credentials(call)};
}

// A store's errors end with advice on changing a vault, which is of no use before there is one.
MachineId before_there_is_a_vault(const std::function<MachineId()>& work) {
  MachineId id = MachineId::none;
  const Outcome error = attempt([&] { id = work(); });
  if (!error) return id;
  const std::string_view text = error->what();
  const size_t advice = text.find(" NAME");
  const size_t end = advice == std::string_view::npos ? advice : text.find_last_of(".;,", advice);
  if (end == std::string_view::npos) throw Error(*error);
  fail(error->failure(), "{}. Mend that, and try again.", text.substr(0, end));
}

Json describe_contents(Call& call, const VaultState& vault) {
  std::map<VmId, std::vector<HeldPoint>> backups;
  for (const HeldPoint& point : vault.held) {
    if (point.is_backup) backups[point.vm].push_back(point);
  }
  Json listed = Json::array();
  for (const BlockLocations& vm : call.status.locate_all()) {
    const Mark complete = vm.complete_on(vault.id);
    listed.push_back({{"name", vm.name},
                      {"deleted", false},
                      {"current", vm.is_current_on(vault.id)},
                      {"behind_bytes", vm.bytes_missing_on(vault.id)},
                      {"checkpoint_time", complete ? Json(format_time(complete.time)) : Json()},
                      {"parked", vm.record.term.primary == vault.id},
                      {"backups", backups[vm.record.id].size()}});
    backups.erase(vm.record.id);
  }
  for (const auto& [vm, points] : backups) {
    const HeldPoint newest = std::ranges::max(points, {}, [](const HeldPoint& point) { return point.mark.time; });
    listed.push_back({{"name", call.vms.last_name_of(vm).value_or(newest.vm_name)},
                      {"deleted", true},
                      {"current", false},
                      {"behind_bytes", 0},
                      {"checkpoint_time", format_time(newest.mark.time)},
                      {"parked", false},
                      {"backups", points.size()}});
  }
  return listed;
}

Json describe_vault(Call& call, const VaultState& vault) {
  Json result = {
      {"name", vault.name},
      {"location", vault.address.location},
      {"endpoint", vault.address.endpoint.empty() ? Json() : Json(vault.address.endpoint)},
      {"reachable", vault.is_in_reach},
      {"metered", vault.is_metered},
      {"size_bytes", vault.size_bytes},
      {"keep", vault.settings.keep.text()},
      {"parking", vault.obstacle_to_parking.empty()},
      {"no_parking_because", vault.obstacle_to_parking.empty() ? Json() : Json(vault.obstacle_to_parking)},
      {"limit_bytes_per_second", vault.limit_bytes_per_second},
      {"requests", {{"puts", vault.puts}, {"gets", vault.gets}, {"lists", vault.lists}, {"deletes", vault.removals}}},
      {"sent_bytes", vault.sent_bytes},
      {"received_bytes", vault.received_bytes},
      {"not_used_by", vault.strangers},
      {"warnings", vault.warnings},
      {"vms", describe_contents(call, vault)}};
  add_last_heard(result, vault.last_heard, real_wall_time());
  if (!vault.trouble.empty()) result["trouble"] = vault.trouble;
  return result;
}

bool parse_yes_or_no(const std::string& text) {
  const std::string word = lowercase(text);
  if (word != "yes" && word != "no") fail(Failure::usage, "--parking must be yes or no.");
  return word == "yes";
}

// A machine that crashed in an upload, and was then taken over from, leaves a point that nothing needs.
bool is_abandoned(Call& call, const HeldPoint& point) {
  const CheckpointPtr current = call.store.current(point.vm);
  if (!point.damaged.empty() || !current || std::ranges::count(call.vms.ids(), point.vm) == 0) return false;
  const VmRecord record = call.vms.record_of(point.vm);
  const auto names_it = [&](const auto& entry) { return entry.second.mark.id == point.mark.id; };
  return !current->may_descend_from(point.mark.id) && !point.mark.belongs_to(record.term) &&
         std::ranges::none_of(record.live_labels(), names_it);
}

// An entry by a machine that nobody here has heard of may be a new member's, and is its to write again.
void discard_unreadable(Call& call, MachineId vault, const vault::Checked& checked) {
  std::vector<vault::ObjectName> names;
  for (const auto& [name, error] : checked.unreadable) names.push_back(name);
  call.confirm(
      fmt::format("This deletes {} object{} that this machine cannot read. If another machine can, and is off, "
                  "what they hold is lost.",
                  names.size(), names.size() == 1 ? "" : "s"));
  call.vaults.discard(vault, names);
}

}  // namespace

Json vault_add(Call& call) {
  const StoreAddress address = given_address(call);
  const bool parking = !address.is_folder() || admit_folder(call, address.location);
  const auto code = vault::RecoveryCode::generate();
  const MachineId id =
      before_there_is_a_vault([&] { return call.vault_setup.add(call.text("name"), address, parking, code, call); });
  // Nothing may keep the code from the user now.
  Json result = {{"name", call.text("name")}};
  attempt([&] {
    const VaultState vault = state_of_vault(call, id);
    if (!vault.trouble.empty())
      call.notice(fmt::format("the code opens nothing until this machine could write to the vault: {}", vault.trouble));
    result = describe_vault(call, vault);
    std::vector<std::string> away;
    for (const Contact& contact : call.fleet.contacts()) {
      if (!contact.member.is_directory() && !contact.is_in_reach) away.push_back(contact.machine);
    }
    if (away.empty()) return;
    call.notice(fmt::format("{} will hear of it when it next meets this machine. Or run 'vmctl join --vault' there.",
                            joined(away, " and ")));
  });
  result["recovery_code"] = code.text();
  return result;
}

Json vault_join(Call& call) {
  const auto code = vault::RecoveryCode::parse(call.text("code"));
  const StoreAddress address = given_address(call);
  const bool parking = !address.is_folder() || admit_folder(call, address.location);
  const MachineId id = before_there_is_a_vault([&] { return call.vault_setup.join(address, code, call); });
  if (!parking) call.vault_setup.change(id, {.parking = false}, call);
  const VaultState vault = state_of_vault(call, id);
  if (!vault.trouble.empty()) {
    call.notice(fmt::format("the other machines will not hear of this one through {} until this is mended: {}",
                            vault.name, vault.trouble));
  }
  call.fleet.await_first_contact(false, call);
  return {{"name", call.fleet.name_of(call.fleet.self())}, {"pid", ::getpid()}, {"vault", vault.name}};
}

Json vault_list(Call& call) {
  call.vaults.hear(call);
  Json listed = Json::array();
  for (const VaultState& vault : call.vaults.all()) listed.push_back(describe_vault(call, vault));
  return {{"vaults", listed}};
}

Json vault_set(Call& call) {
  const MachineId vault = chosen_vault(call);
  VaultSetupApi::Change change;
  if (call.has("path")) change.path = call.text("path");
  if (change.path && !admit_folder(call, *change.path)) change.parking = false;
  if (call.has("limit")) change.limit_bytes_per_second = parse_rate(call.text("limit"));
  if (call.has("keep")) change.keep = KeepRule::parse(call.text("keep"));
  if (call.has("parking")) change.parking = parse_yes_or_no(call.text("parking"));
  if (call.flag("credentials")) change.credentials = given_credentials(call);
  if (!change.path && !change.limit_bytes_per_second && !change.keep && !change.parking && !change.credentials)
    fail(Failure::usage, "say what to set: --path, --limit, --keep, --parking or --credentials.");
  call.vault_setup.change(vault, change, call);
  return describe_vault(call, state_of_vault(call, vault));
}

Json vault_check(Call& call) {
  const MachineId id = chosen_vault(call);
  vault::Checked checked = call.vaults.check(id, call);
  if (call.flag("discard") && !checked.unreadable.empty()) {
    discard_unreadable(call, id, checked);
    checked.unreadable.clear();
  }
  const VaultState vault = state_of_vault(call, id);
  Json result = {
      {"name", vault.name},         {"checked_bytes", checked.read_bytes}, {"damaged_bytes", checked.damaged_bytes},
      {"mended", Json::array()},    {"unreadable", Json::array()},         {"whole_checkpoints", 0},
      {"incomplete", Json::array()}};
  for (const vault::ObjectName& name : checked.mended) result["mended"].push_back(name.path());
  for (const auto& [name, error] : checked.unreadable) result["unreadable"].push_back(error.what());
  result["whole_checkpoints"] = std::ranges::count_if(vault.held, &HeldPoint::is_whole);
  for (const HeldPoint& point : vault.held) {
    if (!point.is_whole && !is_abandoned(call, point))
      result["incomplete"].push_back({{"vm", point.vm_name}, {"time", format_time(point.mark.time)}});
  }
  result["mapless_checkpoints"] = checked.mapless_points;
  if (checked.damaged_bytes != 0 || !checked.unreadable.empty() || !result["incomplete"].empty() ||
      checked.mapless_points != 0)
    result["exit_status"] = 1;
  return result;
}

Json vault_collect(Call& call) {
  const MachineId vault = chosen_vault(call);
  const vault::Collected collected = call.vaults.collect(vault, call.flag("now") ? 0s : vault::kDoomDelay, call);
  return {{"name", call.text("name")},
          {"freed_bytes", collected.freed_bytes},
          {"doomed_bytes", collected.doomed_bytes},
          {"size_bytes", state_of_vault(call, vault).size_bytes}};
}

Json vault_forget(Call& call) {
  const MachineId vault = chosen_vault(call);
  const std::string name = call.text("vm").substr(0, 100);
  call.vaults.hear(call);
  const std::vector<VmId> live = call.vms.ids();
  std::set<VmId> vms;
  for (const HeldPoint& point : state_of_vault(call, vault).held) {
    if (std::ranges::count(live, point.vm) == 0 && call.vms.last_name_of(point.vm).value_or(point.vm_name) == name)
      vms.insert(point.vm);
  }
  if (vms.empty()) {
    fail("{} has no backups of a deleted VM named '{}'. Those of a VM that exists go by 'vmctl vault set {} --keep'.",
         call.text("name"), name, call.text("name"));
  }
  call.confirm(
      fmt::format("This deletes all backups of the deleted VM {} from {}, for good.", name, call.text("name")));
  for (const VmId vm : vms) call.vaults.forget(vault, vm);
  return {{"name", call.text("name")}, {"forgotten", name}};
}

Json vault_remove(Call& call) {
  const MachineId id = chosen_vault(call);
  call.vaults.hear(call);
  const VaultState vault = state_of_vault(call, id);
  std::vector<std::string> warnings{
      fmt::format("The backups in {} can then be read only with its recovery code.", vault.name)};
  if (!vault.is_in_reach || vault.is_silent)
    warnings.emplace_back("It is out of reach, and may hold newer work and VMs that no machine here has heard of.");
  std::vector<VmId> parked;
  for (const BlockLocations& vm : call.status.locate_all()) {
    if (vm.record.term.primary == id) parked.push_back(vm.record.id);
    if (const uint64_t bytes = vm.bytes_only_on(id); bytes != 0 || !vm.current) {
      warnings.push_back(
          fmt::format("It may hold the only copy of {} of {}, which would be lost; 'vmctl sync {}' fetches it.",
                      vm.current ? format_size(bytes) : "all", vm.name, vm.name));
    }
  }
  call.confirm(joined(warnings, " "));
  for (const VmId vm : parked) {
    if (!attempt([&] { call.vaults.unpark(vm); })) continue;
    call.notice(
        fmt::format("{0} could not be taken from the vault. To go on: vmctl resume {0} --force", call.vms.name_of(vm)));
  }
  call.vault_setup.remove(id, call);
  return {{"removed", vault.name}, {"location", vault.address.location}};
}

}  // namespace vmroam::commands
