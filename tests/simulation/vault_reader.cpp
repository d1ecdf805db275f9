#include "tests/simulation/vault_reader.hpp"

namespace vmroam::testing {

VaultReader::VaultReader(World& world, ModelStore& store, const VaultRecord& record)
    : loop_(world, [](const Error& error) { throw error; }),
      objects_(store.inspect(), record.address.location, record.id, loop_, requests_, {}) {
  objects_.set_keys(record.keys, vault::KeyId::none);
  survey_ = vault::resurvey(objects_, nullptr, objects_.list_log(), vault::Depth::thorough);
}

DiskModel::Stamps VaultReader::read(const Checkpoint& checkpoint, Sector sectors) {
  DiskModel::Stamps stamps(sectors);
  checkpoint.map.visit({0, sectors}, [&](const Extent& extent) {
    if (!has_data(extent.value)) return;
    std::fill_n(&stamps[extent.range.start], extent.range.sectors(), DiskModel::kUnknown);
    survey_->locations.visit(extent.range, extent.value, [&](const vault::Locations::Entry& entry) {
      for (Sector sector = entry.range.start; sector < entry.range.end; ++sector)
        stamps[sector] = stamp_at(entry.value.advanced(sector - entry.range.start), sector);
    });
  });
  return stamps;
}

uint32_t VaultReader::stamp_at(vault::Location location, Sector sector) {
  const vault::Pack& pack = *survey_->packs[location.pack].pack;
  const uint32_t index = pack.frame_with(location.sector);
  const auto [frame, is_new] = frames_.try_emplace({location.pack, index});
  if (is_new) frame->second = read_frames(objects_, pack, index, 1).value().front();
  if (frame->second.empty()) return DiskModel::kUnknown;
  const size_t offset = (location.sector - pack.frame(index).sector) * kSectorBytes;
  return DiskModel::stamps_in(ByteView(frame->second).subspan(offset, kSectorBytes), {sector, sector + 1}).front();
}

}  // namespace vmroam::testing
