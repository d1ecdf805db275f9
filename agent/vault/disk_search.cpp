#include "agent/vault/disk_search.hpp"

#include "common/hash.hpp"

namespace vmroam::vault {
namespace {

constexpr Sector kSectorsPerHashing = kMiB / kSectorBytes;
constexpr Sector kLeastSearchStep = 32 * kKiB / kSectorBytes;

}  // namespace

bool is_in_volume(const Checkpoint& checkpoint, VolumeKind kind, SectorRange range) {
  return std::ranges::any_of(checkpoint.layout().volumes, [&](const Volume& volume) {
    return volume.kind == kind && volume.range().contains(range);
  });
}

// A file system's blocks begin where its reads do, which on an old partition table is not at a multiple of their size.
void hash_blocks(Store& store, const Checkpoint& checkpoint, SectorRange range,
                 const std::function<void(uint64_t, Sector)>& visit) {
  Bytes data;
  for (Sector start = range.start; start < range.end; start += kSectorsPerHashing) {
    std::vector<Piece> wanted;
    checkpoint.map.visit(range.clipped_to({start, start + kSectorsPerHashing}), [&](const Extent& extent) {
      if (has_data(extent.value)) wanted.push_back({extent.value, extent.range});
    });
    data.clear();
    size_t offset = 0;
    for (const Piece& piece : store.read_pieces(wanted, data)) {
      const ByteView bytes = ByteView(data).subspan(std::exchange(offset, offset + piece.range.bytes()));
      for (Sector block = start + round_up(piece.range.start - start, kBlockSectors);
           block + kBlockSectors <= piece.range.end; block += kBlockSectors)
        visit(checksum(slice(bytes, piece.range, {block, block + kBlockSectors})), block);
    }
  }
}

DiskSearch::DiskSearch(Store& store, const Checkpoint& checkpoint, std::vector<SectorRange> used,
                       std::vector<uint64_t> hashes, const Task& between)
    : hashes_(std::move(hashes)), sources_(hashes_.size(), kAddressEnd) {
  std::ranges::sort(hashes_);
  RangeSet searched;
  while (!used.empty()) {
    const SectorRange range = used.back();
    used.pop_back();
    between();
    if (!is_in_volume(checkpoint, VolumeKind::disk, {range.start, range.start + 1})) continue;
    bool has_found = false;
    const auto note = [&](uint64_t hash, Sector block) {
      if (const std::optional<size_t> index = index_of(hash); index && sources_[*index] == kAddressEnd) {
        sources_[*index] = block;
        has_found = true;
      }
    };
    searched.visit_gaps(range, {}, [&](SectorRange gap) { hash_blocks(store, checkpoint, gap, note); });
    searched.assign(range);
    if (!has_found) continue;
    const Sector step = std::clamp(round_up(2 * range.sectors(), kBlockSectors), kLeastSearchStep, kSectorsPerHashing);
    used.push_back({range.end, range.end + step});
    if (range.start >= step) used.push_back({range.start - step, range.start});
  }
}

std::optional<size_t> DiskSearch::index_of(uint64_t hash) const {
  const auto found = std::ranges::lower_bound(hashes_, hash);
  if (found == hashes_.end() || *found != hash) return std::nullopt;
  return found - hashes_.begin();
}

std::optional<Sector> DiskSearch::source_of(uint64_t hash) const {
  const std::optional<size_t> index = index_of(hash);
  if (!index || sources_[*index] == kAddressEnd) return std::nullopt;
  return sources_[*index];
}

}  // namespace vmroam::vault
