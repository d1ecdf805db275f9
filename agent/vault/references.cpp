#include "agent/vault/references.hpp"

#include "common/hash.hpp"

namespace vmroam::vault {
namespace {

constexpr Sector kSectorsPerHashing = kMiB / kSectorBytes;
constexpr Sector kLeastSearchStep = 32 * kKiB / kSectorBytes;
// That is 16 GiB of memory, and 64 MiB of the agent's.
constexpr size_t kMaxPagesSought = size_t{1} << 22;

using ReferenceMark = std::array<uint8_t, 16>;

// It begins each sector of a reference. The rest is zeroes.
struct StoredReference {
  ReferenceMark mark{};
  Version version;
  Sector block_start = 0;
};

ReferenceMark reference_mark(const PublicKey& secret, const Version& version) {
  Bytes input(secret.begin(), secret.end());
  input.insert(input.end(), memory_of(version).begin(), memory_of(version).end());
  ReferenceMark mark{};
  copy_bytes(ByteView(digest(input)).first(mark.size()), mark);
  return mark;
}

}  // namespace

std::vector<Reference> references_in(const PublicKey& secret, const Piece& piece, ByteView data) {
  const ReferenceMark mark = reference_mark(secret, piece.version);
  std::vector<Reference> found;
  for (Sector sector = piece.range.start; sector < piece.range.end; ++sector) {
    StoredReference stored;
    copy_bytes(slice(data, piece.range, {sector, sector + 1}).first(sizeof stored), writable_memory_of(stored));
    if (stored.mark != mark) continue;
    const Sector source = std::min(stored.block_start, kAddressEnd - kBlockSectors) + sector % kBlockSectors;
    if (!found.empty() && found.back().piece.range.end == sector && found.back().source.version == stored.version &&
        found.back().source.range.end == source) {
      ++found.back().piece.range.end;
      ++found.back().source.range.end;
    } else {
      found.push_back({{piece.version, {sector, sector + 1}}, {stored.version, {source, source + 1}}});
    }
  }
  return found;
}

bool ReferenceMaker::is_in(VolumeKind kind, SectorRange range) const {
  return std::ranges::any_of(checkpoint_->layout().volumes, [&](const Volume& volume) {
    return volume.kind == kind && volume.range().contains(range);
  });
}

// A file system's blocks begin where its reads do, which on an old partition table is not at a multiple of their size.
void ReferenceMaker::hash_blocks(SectorRange range, const std::function<void(uint64_t, Sector)>& visit) {
  Bytes data;
  for (Sector start = range.start; start < range.end; start += kSectorsPerHashing) {
    std::vector<Piece> wanted;
    checkpoint_->map.visit(range.clipped_to({start, start + kSectorsPerHashing}), [&](const Extent& extent) {
      if (has_data(extent.value)) wanted.push_back({extent.value, extent.range});
    });
    data.clear();
    size_t offset = 0;
    for (const Piece& piece : store_.read_pieces(wanted, data)) {
      const ByteView bytes = ByteView(data).subspan(std::exchange(offset, offset + piece.range.bytes()));
      for (Sector block = start + round_up(piece.range.start - start, kBlockSectors);
           block + kBlockSectors <= piece.range.end; block += kBlockSectors)
        visit(checksum(slice(bytes, piece.range, {block, block + kBlockSectors})), block);
    }
  }
}

Sector* ReferenceMaker::source_of(uint64_t hash) {
  const auto found = std::ranges::lower_bound(pages_, hash, {}, &std::pair<uint64_t, Sector>::first);
  return found != pages_.end() && found->first == hash ? &found->second : nullptr;
}

void ReferenceMaker::find_pages() {
  for (const Volume& volume : checkpoint_->layout().volumes) {
    hash_blocks(volume.kind == VolumeKind::memory ? volume.range() : SectorRange(), [&](uint64_t hash, Sector) {
      if (pages_.size() < kMaxPagesSought) pages_.emplace_back(hash, kAddressEnd);
    });
  }
  std::ranges::sort(pages_);
  RangeSet searched;
  while (!used_.empty()) {
    const SectorRange range = used_.back();
    used_.pop_back();
    if (!is_in(VolumeKind::disk, {range.start, range.start + 1})) continue;
    bool has_found = false;
    const auto note = [&](uint64_t hash, Sector block) {
      if (Sector* source = source_of(hash); source != nullptr && *source == kAddressEnd) {
        *source = block;
        has_found = true;
      }
    };
    searched.visit_gaps(range, {}, [&](SectorRange gap) { hash_blocks(gap, note); });
    searched.assign(range);
    if (!has_found) continue;
    const Sector step = std::clamp(round_up(2 * range.sectors(), kBlockSectors), kLeastSearchStep, kSectorsPerHashing);
    used_.push_back({range.end, range.end + step});
    if (range.start >= step) used_.push_back({range.start - step, range.start});
  }
}

void ReferenceMaker::replace_pages(const Piece& piece, ByteSpan data) {
  if (!is_in(VolumeKind::memory, piece.range)) return;
  if (!used_.empty()) find_pages();
  const ReferenceMark mark = reference_mark(secret_, piece.version);
  Bytes block;
  for_each_aligned(piece.range, kBlockSectors, [&](SectorRange range) {
    const ByteSpan page = slice(data, piece.range, range);
    const Sector* found = source_of(checksum(page));
    if (found == nullptr || *found == kAddressEnd) return;
    const Extent source = checkpoint_->map.first_in({*found, *found + kBlockSectors}).value();
    block.clear();
    store_.read_pieces({{source.value, source.range}}, block);
    // A guest can choose two blocks with one hash.
    if (page.size() != kBlockBytes || !is_in(VolumeKind::disk, source.range) || text_of(block) != text_of(page)) return;
    clear_bytes(page);
    const StoredReference stored{mark, source.value, source.range.start};
    for (size_t offset = 0; offset < page.size(); offset += kSectorBytes)
      copy_bytes(memory_of(stored), page.subspan(offset));
  });
}

}  // namespace vmroam::vault
