// Finds the pages of saved memory that went to the vault early, and names them there with overlays. One thread at a
// time uses it, and it blocks.
#pragma once

#include "agent/vault/early_pages.hpp"
#include "agent/vault/pack_writer.hpp"

namespace vmroam::vault {

class OverlayMaker {
 public:
  explicit OverlayMaker(EarlyPacks packs);

  // Returns whether an overlay will name this page, so that it need not be sent.
  bool take(const Piece& piece, ByteView page);
  // Stores an overlay for each pack from which pages were taken.
  void write(PackWriter& writer);

 private:
  struct Place {
    uint64_t hash = 0;
    uint32_t pack = 0, page = 0;
  };

  struct Taken {
    std::vector<bool> pages;           // An overlay gives each page only one name.
    std::map<uint32_t, Piece> pieces;  // They are by their first sector in the pack.
  };

  const EarlyPacks packs_;
  std::vector<Place> places_;  // They are in the order of their hashes.
  std::vector<Taken> taken_;
};

}  // namespace vmroam::vault
