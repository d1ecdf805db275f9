// Using the fleet's vaults. core_api.hpp says how it may be used. Errors name the vault, and never a credential.
#pragma once

#include "agent/api/core_api.hpp"
#include "agent/vault/checks.hpp"
#include "agent/vault/collection.hpp"
#include "agent/vault/early_pages.hpp"

namespace vmroam {

// A vault, as this machine sees it.
struct VaultState {
  MachineId id = MachineId::none;
  std::string name;
  StoreAddress address;  // It has no credentials.
  VaultSettings settings;
  uint64_t limit_bytes_per_second = 0;
  bool is_in_reach = false;
  bool is_silent = false;
  bool is_metered = false;
  std::string trouble;
  std::vector<std::string> warnings;
  std::string obstacle_to_parking;
  std::vector<std::string> strangers;  // These machines have never used it.
  std::optional<WallTime> last_heard;
  uint64_t size_bytes = 0;
  std::vector<HeldPoint> held;
  uint64_t puts = 0, gets = 0, lists = 0, removals = 0, sent_bytes = 0, received_bytes = 0;
};

struct Backup {
  std::string name;
  HeldPoint point;
  MachineId vault = MachineId::none;
  std::string vault_name;
};

// The names of backups begin so.
constexpr std::string_view kBackupPrefix = "backup-";

class VaultApi : public CoreApi {
 public:
  explicit VaultApi(const CoreApi& api) : CoreApi(api) {}

  // Returns the vaults, in the order of their names.
  std::vector<VaultState> all() const;
  // Returns the vault of that name, or none.
  MachineId find(const std::string& name) const;
  // Takes in what the vaults have to say. It gives up in silence after `timeout`.
  void hear(Reporter& reporter, Duration timeout = kReachTimeout) const;
  // Waits a few seconds at most until the vaults that work have our records.
  void tell(Reporter& reporter) const;

  bool is_parked(VmId vm) const;
  // Makes this machine the primary if the VM is parked on a vault.
  void unpark(VmId vm) const;

  // Returns when the vault has all that is written so far, and says how many bytes of data went there.
  uint64_t sync(VmId vm, MachineId vault, Reporter& reporter) const;
  // Waits up to ten minutes until the vaults have all that this machine should give them.
  void deliver_all(Reporter& reporter) const;
  // Sends one round of a running guest's pages. It makes way for uploads, and throws once `is_wanted` no longer holds.
  void send_early(MachineId vault, VmId vm, const vault::EarlyPages::Scan& scan,
                  const std::function<bool()>& is_wanted) const;

  // Returns the backups of a VM, oldest first. One that several vaults have is listed for each, those in reach first.
  std::vector<Backup> backups(VmId vm) const;
  // Returns the same of the VMs of this name that were deleted, or whose records never arrived.
  std::vector<Backup> backups_of_deleted(const std::string& name) const;
  // Returns a backup's checkpoint, which nothing has pinned.
  CheckpointPtr load(const Backup& backup) const;

  vault::Checked check(MachineId vault, Reporter& reporter) const;
  // Deletes objects that check() has found unreadable.
  void discard(MachineId vault, const std::vector<vault::ObjectName>& names) const;
  vault::Collected collect(MachineId vault, Duration delay, Reporter& reporter) const;
  // Deletes the backups of a deleted VM.
  void forget(MachineId vault, VmId vm) const;

 private:
  // Has the vaults looked at, and returns when that was asked for.
  Instant refresh(vault::Depth depth) const;
  std::vector<Backup> backups_where(const std::function<bool(const HeldPoint&)>& is_wanted) const;
  // Runs `work` on this thread.
  void with_session(MachineId vault, const std::function<void(vault::Session&)>& work) const;
};

}  // namespace vmroam
