#include "agent/vault/overlays.hpp"

#include "common/hash.hpp"

namespace vmroam::vault {

OverlayMaker::OverlayMaker(EarlyPacks packs) : packs_(std::move(packs)), taken_(packs_.size()) {
  for (uint32_t pack = 0; pack < packs_.size(); ++pack) {
    const std::vector<PageName>& pages = packs_[pack]->pages;
    taken_[pack].pages.resize(pages.size());
    for (uint32_t page = 0; page < pages.size(); ++page) places_.push_back({pages[page].hash, pack, page});
  }
  std::ranges::sort(places_, {}, &Place::hash);
}

bool OverlayMaker::take(const Piece& piece, ByteView page) {
  if (places_.empty() || page.size() != kBlockBytes) return false;
  const uint64_t hash = checksum(page);
  const auto found = std::ranges::lower_bound(places_, hash, {}, &Place::hash);
  if (found == places_.end() || found->hash != hash) return false;
  const Place& place = *found;
  const EarlyPack& early = *packs_[place.pack];
  Taken& taken = taken_[place.pack];
  if (taken.pages[place.page] || early.pages[place.page] != PageName(page)) return false;
  taken.pages[place.page] = true;

  const auto sector = static_cast<uint32_t>(early.first_sector + place.page * kBlockSectors);
  if (const auto next = taken.pieces.lower_bound(sector); next != taken.pieces.begin()) {
    auto& [start, before] = *std::prev(next);
    if (start + before.range.sectors() == sector && before.version == piece.version &&
        before.range.end == piece.range.start)
      return before.range.end = piece.range.end, true;
  }
  taken.pieces[sector] = piece;
  return true;
}

void OverlayMaker::write(PackWriter& writer) {
  for (size_t index = 0; index < packs_.size(); ++index) {
    if (!taken_[index].pieces.empty()) writer.add_overlay(*packs_[index]->pack, taken_[index].pieces);
  }
}

}  // namespace vmroam::vault
