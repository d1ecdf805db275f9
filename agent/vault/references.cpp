#include "agent/vault/references.hpp"

#include "common/hash.hpp"

namespace vmroam::vault {
namespace {

constexpr Sector kSectorsPerHashing = kMiB / kSectorBytes;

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
void ReferenceMaker::hash_used_blocks() {
  Bytes data;
  for (const SectorRange& used : std::exchange(used_, {})) {
    for (Sector start = used.start; is_in(VolumeKind::disk, used) && start < used.end; start += kSectorsPerHashing) {
      std::vector<Piece> wanted;
      checkpoint_->map.visit(used.clipped_to({start, start + kSectorsPerHashing}), [&](const Extent& extent) {
        if (has_data(extent.value)) wanted.push_back({extent.value, extent.range});
      });
      data.clear();
      size_t offset = 0;
      for (const Piece& piece : store_.read_pieces(wanted, data)) {
        const ByteView bytes = ByteView(data).subspan(std::exchange(offset, offset + piece.range.bytes()));
        for (Sector block = piece.range.start; block + kBlockSectors <= piece.range.end; block += kBlockSectors)
          blocks_.emplace_back(checksum(slice(bytes, piece.range, {block, block + kBlockSectors})), block);
      }
    }
  }
  std::ranges::sort(blocks_);
}

void ReferenceMaker::replace_pages(const Piece& piece, ByteSpan data) {
  if (!is_in(VolumeKind::memory, piece.range)) return;
  if (!used_.empty()) hash_used_blocks();
  const ReferenceMark mark = reference_mark(secret_, piece.version);
  Bytes block;
  for_each_aligned(piece.range, kBlockSectors, [&](SectorRange range) {
    const ByteSpan page = slice(data, piece.range, range);
    const uint64_t hash = checksum(page);
    const auto found = std::ranges::lower_bound(blocks_, std::pair(hash, Sector{0}));
    if (found == blocks_.end() || found->first != hash) return;
    const Extent source = checkpoint_->map.first_in({found->second, found->second + kBlockSectors}).value();
    block.clear();
    store_.read_pieces({{source.value, source.range}}, block);
    // A guest can choose two blocks with one hash.
    if (page.size() != kBlockBytes || text_of(block) != text_of(page)) return;
    clear_bytes(page);
    const StoredReference stored{mark, source.value, source.range.start};
    for (size_t offset = 0; offset < page.size(); offset += kSectorBytes)
      copy_bytes(memory_of(stored), page.subspan(offset));
  });
}

}  // namespace vmroam::vault
