#include "agent/control/describe.hpp"

#include <nlohmann/json.hpp>

#include "common/units.hpp"

namespace vmroam {

void add_last_heard(Json& into, const std::optional<WallTime>& time, WallTime now) {
  into["last_heard"] = time ? Json(format_time(*time)) : Json();
  into["last_heard_seconds"] = time ? Json(std::max<int64_t>(0, (now - *time) / 1s)) : Json();
}

Json describe_labels(const BlockLocations& vm, bool branches) {
  Json list = Json::array();
  for (const auto& [id, label] : vm.record.live_labels()) {
    if (label.is_branch != branches) continue;
    Json holders = Json::array();
    for (const MachineId replica : vm.replicas()) {
      if (label.holders.contains(replica)) holders.push_back(vm.name_of(replica));
    }
    list.push_back({{"name", label.name},
                    {"time", format_time(label.mark.time)},
                    {"machine", vm.name_of(label.mark.id.writer.machine)},
                    {"holders", holders}});
    if (branches) list.back()["new"] = label.is_new;
  }
  return list;
}

Json describe_ranges(const PieceSet& pieces, const CheckpointPtr& checkpoint) {
  RangeSet ranges;
  pieces.visit_all([&](const PieceSet::Entry& entry) { ranges.assign(entry.range); });
  const std::vector<Volume> volumes = checkpoint ? checkpoint->layout().volumes : std::vector<Volume>();
  Json list = Json::array();
  ranges.visit_all([&](const RangeSet::Entry& entry) {
    const auto volume = std::ranges::find(volumes, entry.range.start / kVolumeSectors, &Volume::slot);
    list.push_back({{"disk", volume == volumes.end() ? "a snapshot's" : volume->name},
                    {"offset", entry.range.start % kVolumeSectors * kSectorBytes},
                    {"length", entry.range.bytes()}});
    return list.size() < 1000;
  });
  return list;
}

}  // namespace vmroam
