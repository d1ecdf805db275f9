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
    for (Sector sector = extent.range.start; sector < extent.range.end; ++sector) {
      const ByteView data = read(extent.value, sector);
      stamps[sector] = data.empty() ? DiskModel::kUnknown : DiskModel::stamps_in(data, {sector, sector + 1}).front();
    }
  });
  return stamps;
}

ByteView VaultReader::read(const Version& version, Sector sector) {
  const auto entry = survey_->locations.first_in({sector, sector + 1}, version);
  if (!entry) return {};
  const vault::Location location = entry->value;
  const vault::Pack& pack = *survey_->packs[location.pack].pack;
  const uint32_t index = pack.frame_with(location.sector);
  const auto [frame, is_new] = frames_.try_emplace({location.pack, index});
  if (is_new) frame->second = read_frames(objects_, pack, index, 1).value().front();
  if (frame->second.empty()) return {};
  const size_t offset = (location.sector - pack.frame(index).sector) * kSectorBytes;
  return ByteView(frame->second).subspan(offset, kSectorBytes);
}

}  // namespace vmroam::testing
