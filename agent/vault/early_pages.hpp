// Pages of a running guest that go to a vault early, so that a suspend has little left to upload.
//
// They go in packs that name no pieces. Such a pack is of no use to any reader until saved memory has some of its
// pages, and an overlay names those. Only this object knows what the packs hold, and losing it costs only time.
#pragma once

#include "agent/store/store.hpp"
#include "agent/vault/session.hpp"
#include "common/os/mutex.hpp"

namespace vmroam::vault {

// Tells a page from every other, also if a guest has chosen them.
struct PageName {
  explicit PageName(ByteView page);
  bool operator==(const PageName&) const = default;

  uint64_t hash = 0;
  std::array<uint8_t, 24> proof{};
};

// The whole pages in a pack, which follow each other.
struct EarlyPack {
  PackPtr pack;
  uint32_t first_sector = 0;
  std::vector<PageName> pages;
};

using EarlyPacks = std::vector<std::shared_ptr<const EarlyPack>>;

// Leaves out the packs that are not in the vault, or are doomed or damaged.
EarlyPacks sound_among(EarlyPacks packs, const Survey& survey);

class EarlyPages {
 public:
  // Calls its argument with each page that the guest has at present. What it throws ends the round.
  using Scan = std::function<void(const std::function<void(ByteView page)>&)>;

  // Stores the pages that the guest has kept since the last round, if they are worth some requests. It leaves out
  // those that are in the vault, or on the guest's `disks` around what it has `used`. One thread at a time calls it,
  // and it blocks. It often tells the session of its progress, with no figures, so that it can be paused or ended.
  void send_round(Session& session, Store& store, const Checkpoint& disks, std::vector<SectorRange> used,
                  const Scan& scan);
  // Safe on any thread. The last pack may still be on its way.
  EarlyPacks packs() const;
  // Returns whether it is. Safe on any thread.
  bool is_storing() const { return is_storing_; }

 private:
  using Hashes = std::vector<uint64_t>;  // They are in order, and each is there once.

  // Returns the hashes in the packs that stay.
  Hashes drop_spent_packs(const Survey& survey, const Hashes& present);
  void renew_allowance(WallTime now, uint64_t memory_bytes);
  void send(Session& session, const Hashes& wanted, const Scan& scan);

  Hashes last_round_;
  Hashes on_disks_;
  double allowed_bytes_ = 0;
  double spent_bytes_ = 0;  // A day takes all that is allowed off it.
  WallTime allowed_at_;
  std::atomic<bool> is_storing_ = false;
  mutable Mutex mutex_;
  EarlyPacks packs_ GUARDED_BY(mutex_);
};

}  // namespace vmroam::vault
