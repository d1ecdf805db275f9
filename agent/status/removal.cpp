#include "agent/status/removal.hpp"

#include "agent/replication/peer_pins.hpp"
#include "common/units.hpp"

namespace vmroam {

KeptForAbsent kept_for_absent(const BlockLocations& vm, const Store& store) {
  std::vector<std::string> absent;
  for (const Member& machine : vm.machines) {
    const Report* report = vm.report(machine.id);
    if (!vm.reachable.contains(machine.id) &&
        (report == nullptr || !report->latest.term.same_chain(vm.record.term.rank)))
      absent.push_back(machine.name);
  }
  std::vector<CheckpointPtr> checkpoints;
  for (const auto& [name, checkpoint] : absent.empty() || !vm.current ? Pins() : store.pins(vm.record.id)) {
    if (name.starts_with(kBasePins) || name.starts_with(kPeerPins)) checkpoints.push_back(checkpoint);
  }
  if (checkpoints.empty()) return {};
  const PieceSet kept = vm.label_differences->beyond(checkpoints, *vm.current);
  const uint64_t bytes = kept.bytes() - absent_of(kept, store).bytes();
  return bytes == 0 ? KeptForAbsent() : KeptForAbsent{bytes, absent};
}

std::vector<std::string> losses_of_removal(const BlockLocations& vm, const Store& store, MachineId peer,
                                           const std::string& silence) {
  const std::string name = vm.name_of(peer);
  std::vector<std::string> losses;
  if (const uint64_t bytes = vm.bytes_only_on(peer); bytes != 0) {
    losses.push_back(
        fmt::format("{} holds the only copy of {} of {}, which would be lost.", name, format_size(bytes), vm.name));
  }
  if (vm.record.term.primary == peer && !vm.reachable.contains(peer)) {
    losses.push_back(
        fmt::format("{} had {} last and {}, so it may have newer work, which would be lost.", name, vm.name, silence));
  }
  for (const auto& [id, label] : vm.record.live_labels()) {
    const bool is_its = label.holders.empty() ? label.mark.id.writer.machine == peer : label.holders == std::set{peer};
    if (is_its && !store.pinned(vm.record.id, label_pin(id)))
      losses.push_back(fmt::format("{}@{} may be only on {}, and would be lost.", vm.name, label.name, name));
  }
  return losses;
}

}  // namespace vmroam
