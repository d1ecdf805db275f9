// What the machines hold, read without their noticing: they must find their damage themselves.
#include "tests/simulation/scenario.hpp"

namespace vmroam::testing {
namespace {

// A head that is open at a start takes a new one.
Version under_any_epoch(const Version& version) { return {{version.writer.machine, 0}, version.sequence}; }

}  // namespace

uint32_t Scenario::stamp_written(const Version& version, Sector sector) const {
  for (const Version& name : {version, under_any_epoch(version)}) {
    if (const auto found = written_.find({name, sector}); found != written_.end()) return found->second;
  }
  return DiskModel::kUnknown;
}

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
        if (!found && written_.empty()) fail("{} cannot read what it holds", machine.address());
        stamps[sector] = found ? found->at(sector - part.piece.range.start) : stamp_written(extent.value, sector);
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
    if (stamps[sector] == DiskModel::kUnknown)
      stamps[sector] = stamp_written(checkpoint->map.first_in({sector, sector + 1})->value, sector);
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
    for (const uint32_t stamp : stamps_at(machine, {{entry.space, entry.range}, entry.value}).value_or(Stamps())) {
      written_[{entry.space, sector}] = written_[{under_any_epoch(entry.space), sector}] = stamp;
      ++sector;
    }
  });
  machine.disk.hides_rot = false;
}

}  // namespace vmroam::testing
