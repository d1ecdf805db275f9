#include "agent/status/power_off.hpp"

#include "common/units.hpp"

namespace vmroam {
namespace {

// Those in reach first. Of the others a vault, since a PC that is off may be in another place.
std::vector<MachineId> other_full_replicas(const BlockLocations& vm) {
  std::vector<MachineId> ids = vm.replicas();
  std::erase_if(ids, [&](MachineId id) { return id == vm.self || vm.is_cache(id); });
  std::ranges::stable_sort(ids, {}, [&](MachineId id) {
    return vm.reachable.contains(id) ? 0 : vm.is_vault(id) ? 1 : 2;
  });
  return ids;
}

std::string how_to_copy(const BlockLocations& vm) {
  const std::vector<MachineId> others = other_full_replicas(vm);
  if (others.empty()) return "No other machine keeps a full replica; 'vmctl invite' lets one join.";
  const std::string name = vm.name_of(others.front());
  if (vm.is_vault(others.front()) && !vm.reachable.contains(others.front()))
    return fmt::format("The vault {} is out of reach; 'vmctl vault list' says why.", name);
  return fmt::format("{}: vmctl sync {} --to {}",
                     vm.reachable.contains(others.front()) ? "To send it" : fmt::format("Switch {} on, and then", name),
                     vm.name, name);
}

// A later term chain outranks our work whether or not it grew out of that.
bool has_map(const Report& report, const Mark& ours, const Term& term) {
  return report.latest.term.same_chain(ours.term) ? !ours.newer_than(report.latest)
                                                  : ours.id == term.base && report.latest.reaches(term);
}

// Trims and definitions are in a map alone, so a branch counts even if it has no data of its own.
bool are_maps_elsewhere(const BlockLocations& vm) {
  const auto is_only_here = [&](const BlockLocations::LabelData& named) {
    return named.label.is_branch && std::ranges::count(named.label.holders, vm.self) == std::ssize(named.label.holders);
  };
  const auto has_current = [&](MachineId machine) {
    const Report* report = vm.report(machine);
    // A vault gets a map before its blocks, and cannot use one without the other.
    if (vm.is_vault(machine) && vm.current->mark().newer_than(vm.complete_on(machine))) return false;
    return report != nullptr && has_map(*report, vm.current->mark(), vm.record.term);
  };
  return !vm.current || (std::ranges::none_of(vm.label_data, is_only_here) &&
                         std::ranges::any_of(other_full_replicas(vm), has_current));
}

std::vector<MachineId> able_vaults(const BlockLocations& vm) {
  std::vector<MachineId> ids;
  for (const BlockLocations::Vault& vault : vm.vaults) {
    if (vault.obstacle.empty() && vm.reachable.contains(vault.id)) ids.push_back(vault.id);
  }
  return ids;
}

// Returns a sentence with a space before it, or "".
std::string why_not_parked(const BlockLocations& vm) {
  const auto is_able = [](const BlockLocations::Vault& vault) { return vault.obstacle.empty(); };
  if (vm.vaults.empty() || std::ranges::any_of(vm.vaults, is_able)) return "";
  return fmt::format(" A vault is of no help, since {}.", vm.vaults.front().obstacle);
}

// Returns the danger to a VM that is in use on another machine, and reads blocks from this one; or "".
std::string danger_to_user_elsewhere(const BlockLocations& vm, Activity activity) {
  const MachineId primary = vm.record.term.primary;
  if (primary == vm.self || activity == Activity::stopped) return "";
  std::vector<MachineId> in_reach(vm.reachable.begin(), vm.reachable.end());
  std::ranges::replace(in_reach, vm.self, primary);
  const uint64_t bytes = vm.bytes_here_and_not_on(in_reach);
  if (bytes == 0) return "";
  const std::string name = vm.name_of(primary);
  if (!vm.reachable.contains(primary)) {
    return fmt::format(
        "{0} was in use on {1} when that was last heard, and needs {2} that no other machine in reach has. If {1} is "
        "on, leave this machine on too. If it is lost: vmctl resume {0} --force",
        vm.name, name, format_size(bytes));
  }
  return fmt::format("{} is in use on {}, and needs {} that no other machine in reach has. {}", vm.name, name,
                     format_size(bytes),
                     vm.is_cache(primary) ? "Stop it there, or switch on another machine that has it."
                                          : fmt::format("To send it: vmctl sync {} --to {}", vm.name, name));
}

}  // namespace

std::vector<std::string> dangers_of_power_off(const BlockLocations& vm, bool is_used_here, Activity activity) {
  std::vector<std::string> dangers;
  if (is_used_here) {
    dangers.push_back(fmt::format("{0} is in use here. To end that: vmctl {1} {0}", vm.name,
                                  activity == Activity::attached ? "detach" : "suspend"));
  }
  for (const Label& branch : vm.unseen_branches) {
    dangers.push_back(fmt::format(
        "Some of {0}@{1} may exist only here, since its newest state has not arrived. Switch on the machine that has "
        "that, or give it up: vmctl branch delete {0} {1}",
        vm.name, branch.name));
  }
  // Nobody lists itself for a part of a snapshot or branch, so no `sync` would settle those.
  BlockLocations rest = vm;
  std::erase_if(rest.label_data, [&](const BlockLocations::LabelData& named) {
    if (named.is_whole_nowhere() && named.has_data_here) {
      dangers.push_back(
          fmt::format("Some of {0}@{1} may exist only here, since no machine has all of it. Switch on the one that has "
                      "the rest, or give it up: vmctl {2} delete {0} {1}",
                      vm.name, named.label.name, named.label.is_branch ? "branch" : "snapshot"));
    }
    return named.is_whole_nowhere();
  });
  if (const uint64_t bytes = rest.bytes_only_on(vm.self); bytes != 0) {
    dangers.push_back(fmt::format("{} of {} exists only here. {}", format_size(bytes), vm.name, how_to_copy(vm)));
  } else if (!are_maps_elsewhere(rest)) {
    dangers.push_back(fmt::format("The last changes to {} exist only here. {}", vm.name, how_to_copy(vm)));
  }
  if (std::string danger = danger_to_user_elsewhere(vm, activity); !danger.empty())
    dangers.push_back(std::move(danger));
  return dangers;
}

std::vector<std::string> consequences_of_going_down(const BlockLocations& vm, Activity activity) {
  const MachineId primary = vm.record.term.primary;
  std::vector<std::string> sentences;
  if (vm.reachable.contains(primary) && !danger_to_user_elsewhere(vm, activity).empty()) {
    sentences.push_back(
        fmt::format("{} is in use on {}, and waits for this machine when it reads what only this one has in reach. "
                    "'vmctl up' ends that.",
                    vm.name, vm.name_of(primary)));
  }
  if (vm.replicas().size() == 1) return sentences;
  if (primary == vm.self && vm.machines.size() > 1) {
    sentences.push_back(fmt::format("{} stays with this machine, so the others need this one on to resume it.{}",
                                    vm.name, why_not_parked(vm)));
  }
  for (const BlockLocations::Vault& vault : vm.vaults) {
    if (vault.id != primary || !vault.has_news) continue;
    sentences.push_back(
        fmt::format("{0} is parked on {1}, but {1} could not be told. So the others need this machine on "
                    "once more to resume it.",
                    vm.name, vm.name_of(primary)));
  }
  if (const uint64_t bytes = vm.bytes_only_on(vm.self); bytes != 0)
    sentences.push_back(fmt::format("{} of {} exists only on this machine.", format_size(bytes), vm.name));
  return sentences;
}

MachineId vault_to_park_on(const BlockLocations& vm) {
  for (const MachineId vault : able_vaults(vm)) {
    if (vm.record.term.primary == vm.self && !vm.record.is_reserved() && vm.current &&
        vm.complete_on(vault).id == vm.current->id)
      return vault;
  }
  return MachineId::none;
}

std::string need_to_resume(const BlockLocations& vm, bool is_used_here) {
  std::vector<MachineId> others;
  for (const Member& machine : vm.machines) {
    if (machine.id != vm.self) others.push_back(machine.id);
  }
  if (vm.record.term.primary != vm.self) {
    std::vector<MachineId> holders = vm.replicas();
    std::erase(holders, vm.self);
    const uint64_t bytes = vm.bytes_here_and_not_on(holders);
    return bytes == 0
               ? ""
               : fmt::format("{} of {} is on no other machine. {}", format_size(bytes), vm.name, how_to_copy(vm));
  }
  if (vm.record.is_reserved())
    return fmt::format("{0} is reserved for this machine. To end that: vmctl online {0}", vm.name);
  if (is_used_here) return fmt::format("{} is in use here.", vm.name);
  if (others.empty()) return fmt::format("{} is on no other machine. {}", vm.name, how_to_copy(vm));
  if (vault_to_park_on(vm) != MachineId::none) return "";
  const std::vector<MachineId> vaults = able_vaults(vm);
  if (std::ranges::none_of(others, [&](MachineId machine) { return vm.reachable.contains(machine); })) {
    if (!vaults.empty())
      return fmt::format("{1} has not all of {0} yet. To send it: vmctl sync {0} --to {1}", vm.name,
                         vm.name_of(vaults.front()));
    return fmt::format(
               "{0} stays with this machine, since no other is in reach to hand it to. Switch {1} on before this one "
               "goes "
               "off, or "
               "later type there: vmctl resume {0} --force",
               vm.name, vm.name_of(others.front())) +
           (vm.vaults.empty() ? "" : "\n " + why_not_parked(vm));
  }
  const bool is_complete_elsewhere = std::ranges::any_of(other_full_replicas(vm), [&](MachineId machine) {
    const Report* report = vm.report(machine);
    return vm.current && !vm.is_vault(machine) && report != nullptr && report->complete.id == vm.current->id;
  });
  return is_complete_elsewhere ? "" : fmt::format("No other machine has all of {} yet. {}", vm.name, how_to_copy(vm));
}

}  // namespace vmroam
