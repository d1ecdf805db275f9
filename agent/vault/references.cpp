#include "agent/vault/references.hpp"

#include "common/hash.hpp"

namespace vmroam::vault {
namespace {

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

const DiskSearch& ReferenceMaker::search() {
  if (search_) return *search_;
  std::vector<uint64_t> hashes;
  for (const Volume& volume : checkpoint_->layout().volumes) {
    if (volume.kind != VolumeKind::memory || used_.empty()) continue;
    hash_blocks(store_, *checkpoint_, volume.range(), [&](uint64_t hash, Sector) {
      if (hashes.size() < kMaxPagesSought) hashes.push_back(hash);
    });
  }
  return search_.emplace(store_, *checkpoint_, std::move(used_), std::move(hashes));
}

void ReferenceMaker::replace_pages(const Piece& piece, ByteSpan data) {
  const ReferenceMark mark = reference_mark(secret_, piece.version);
  Bytes block;
  for_each_aligned(piece.range, kBlockSectors, [&](SectorRange range) {
    const ByteSpan page = slice(data, piece.range, range);
    const std::optional<Sector> found = search().source_of(checksum(page));
    if (!found) return;
    const Extent source = checkpoint_->map.first_in({*found, *found + kBlockSectors}).value();
    block.clear();
    store_.read_pieces({{source.value, source.range}}, block);
    // A guest can choose two blocks with one hash.
    if (page.size() != kBlockBytes || !is_in_volume(*checkpoint_, VolumeKind::disk, source.range) ||
        text_of(block) != text_of(page))
      return;
    clear_bytes(page);
    const StoredReference stored{mark, source.value, source.range.start};
    for (size_t offset = 0; offset < page.size(); offset += kSectorBytes)
      copy_bytes(memory_of(stored), page.subspan(offset));
  });
}

}  // namespace vmroam::vault
