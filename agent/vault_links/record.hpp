// What the fleet knows of a vault, and what one machine adds to that. Decoding throws on nonsense.
#pragma once

#include "agent/object_stores/object_store.hpp"
#include "agent/vault/keys.hpp"
#include "policies/backups.hpp"

namespace vmroam {

namespace wire {
class LocalVault;
class VaultRecord;
}  // namespace wire

constexpr size_t kMaxVaults = 8;

// The copy with the highest stamp wins.
struct VaultSettings {
  uint64_t stamp = 0;
  KeepRule keep;
  bool parking = true;

  auto operator<=>(const VaultSettings&) const = default;
};

// Like the catalog's records, two copies merge to the same result in any order. It has secrets, and so passes only
// between agents and through vaults. Only the recovery code undoes a removal.
struct VaultRecord {
  MachineId id = MachineId::none;  // It stands where a machine's id does, as a holder and as a term's primary.
  std::string name;
  bool removed = false;
  StoreAddress address;
  uint64_t credentials_stamp = 0;
  VaultSettings settings;
  PublicKey recovery_key{};
  PublicKey recovery_signing_key{};
  vault::KeyRing keys;
  uint32_t revivals = 0;  // So many removals have been undone.

  bool operator==(const VaultRecord&) const = default;
  void merge_in(const VaultRecord& other);
};

// A checkpoint whose map is in a vault.
struct HeldPoint {
  VmId vm = VmId::none;
  std::string vm_name;
  Mark mark;
  bool is_backup = false;  // It is whole, and is meant to stay for a while.
  bool is_safe = false;
  bool is_whole = false;
  std::vector<SectorRange> have{}, damaged{};

  bool operator==(const HeldPoint&) const = default;
};

// For each machine, the number of an entry of its.
using EntryNumbers = std::map<MachineId, uint64_t>;

struct LocalVault {
  // Where its location is not empty, it stands for the record's. So do its credentials, until the record has newer
  // ones.
  StoreAddress address;
  uint64_t credentials_stamp = 0;
  uint64_t limit_bytes_per_second = 0;
  std::string voucher;  // See entries.hpp.
  // The rest is what the vault showed last, for while it is out of reach.
  EntryNumbers numbers;
  std::vector<HeldPoint> held;  // Only the whole ones are saved.
  WallTime heard;
  uint64_t size_bytes = 0;

  bool operator==(const LocalVault&) const = default;
};

// Returns where this machine finds the vault.
StoreAddress address_of(const VaultRecord& record, const LocalVault& local);

void encode(const VaultRecord& value, wire::VaultRecord* out);
void encode(const LocalVault& value, wire::LocalVault* out);
VaultRecord decode(const wire::VaultRecord& in);
LocalVault decode(const wire::LocalVault& in);

}  // namespace vmroam
