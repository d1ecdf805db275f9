// What the machines hold, read without their noticing: they must find their damage themselves.
#include "tests/simulation/scenario.hpp"

namespace vmroam::testing {

std::optional<DiskModel::Stamps> Scenario::stamps_at(Machine& machine, const Placed& placed) {
  SegmentLog& log = machine->store.log();
  const FrameSpan span = placed.frames();
  Bytes frames(span.bytes);
  frames.resize(log.read(span.position, frames));
  Bytes data(placed.piece.range.bytes());
  std::vector<SectorRange> damaged;
  log.codec().unframe(span, frames, placed.piece.range, data, damaged);
  return damaged.empty() ? std::optional(DiskModel::stamps_in(data, placed.piece.range)) : std::nullopt;
}

DiskModel::Stamps Scenario::local_stamps(Machine& machine, const CheckpointPtr& checkpoint, bool as_written) {
  Stamps stamps(kDeskSectors, checkpoint ? 0 : DiskModel::kUnknown);
  if (!checkpoint) return stamps;
  const std::array maps = {machine->store.content(), as_written ? machine->store.damaged() : ContentMap()};
  machine.disk.hides_rot = true;
  checkpoint->map.visit(model_.whole(), [&](const Extent& extent) {
    if (!has_data(extent.value)) return;
    std::fill_n(&stamps[extent.range.start], extent.range.sectors(), DiskModel::kUnknown);
    std::vector<Placed> placed;
    for (const ContentMap& map : maps) place({extent.value, extent.range}, map, placed);
    for (const Placed& part : placed) {
      const std::optional<Stamps> found = stamps_at(machine, part);
      for (Sector sector = part.piece.range.start; sector < part.piece.range.end; ++sector) {
        const auto written = written_.find({extent.value, sector});
        if (!found && written_.empty()) fail("{} cannot read what it holds", machine.address());
        if (found || written != written_.end())
          stamps[sector] = found ? found->at(sector - part.piece.range.start) : written->second;
      }
    }
  });
  machine.disk.hides_rot = false;
  return stamps;
}

// From the machines that are up, whether or not they are in reach.
DiskModel::Stamps Scenario::stamps_anywhere(const CheckpointPtr& checkpoint, bool as_written) {
  Stamps stamps(kDeskSectors, DiskModel::kUnknown);
  for (Machine& machine : fleet_.machines) {
    if (!machine.is_up()) continue;
    std::ranges::transform(stamps, local_stamps(machine, checkpoint, as_written), stamps.begin(),
                           [](uint32_t a, uint32_t b) { return std::min(a, b); });
  }
  for (Sector sector = 0; checkpoint && as_written && sector < kDeskSectors; ++sector) {
    if (stamps[sector] != DiskModel::kUnknown) continue;
    const auto written = written_.find({checkpoint->map.first_in({sector, sector + 1})->value, sector});
    if (written != written_.end()) stamps[sector] = written->second;
  }
  return stamps;
}

// From all machines, if that gives all of it.
std::optional<DiskModel::Stamps> Scenario::gather(const CheckpointPtr& checkpoint, bool as_written) {
  start_all();
  const Stamps stamps = stamps_anywhere(checkpoint, as_written);
  return std::ranges::count(stamps, DiskModel::kUnknown) == 0 ? std::optional(stamps) : std::nullopt;
}

// Before any of it is damaged.
void Scenario::remember_contents(Machine& machine) {
  machine.disk.hides_rot = true;
  machine->store.content().visit_all([&](const ContentMap::Entry& entry) {
    Sector sector = entry.range.start;
    for (const uint32_t stamp : stamps_at(machine, {{entry.space, entry.range}, entry.value}).value_or(Stamps()))
      written_[{entry.space, sector++}] = stamp;
  });
  machine.disk.hides_rot = false;
}

}  // namespace vmroam::testing
