#include "agent/store/scatter.hpp"

namespace vmroam {

std::vector<Placed> Scatter::next(const StoreState& state) {
  std::vector<Placed> placed;
  for (auto& [id, pass] : passes_) {
    const auto vm = state.vms.find(id);
    if (vm == state.vms.end() || !vm->second.head) continue;
    const ExtentMap& map = vm->second.head->map;
    uint64_t& since = ordered_before_[id];
    while (pass.next < kAddressEnd || pass.owes_another) {
      if (pass.next == kAddressEnd) pass = {vm->second.head->id.sequence, 0, false};
      const SectorRange rest{std::exchange(pass.next, kAddressEnd), kAddressEnd};
      map.visit_newer(std::max<uint64_t>(since, 1) - 1, rest, [&pass = pass](const Extent& extent) {
        if (has_data(extent.value)) pass.next = round_down(extent.range.start, kMaxRecordSectors);
        return !has_data(extent.value);
      });
      if (pass.next == kAddressEnd) {
        since = pass.began_at;
        continue;
      }
      const SectorRange stretch{pass.next, pass.next + kMaxRecordSectors};
      pass.next = stretch.end;
      placed.clear();
      if (place(map, state.content, stretch, placed) && reads_for(placed) >= min_reads_) return placed;
    }
  }
  return {};
}

void Scatter::renew(const StoreState& state) {
  std::erase_if(passes_, [&](const auto& entry) { return !state.vms.contains(entry.first); });
  for (const auto& [id, vm] : state.vms) {
    if (vm.head) passes_[id].owes_another = true;
  }
}

}  // namespace vmroam
