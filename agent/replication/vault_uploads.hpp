// Keeps the vaults current: decides what this machine uploads to each and when, and collects their garbage. It lives on
// the loop.
//
// A VM's primary uploads it. Another machine that has it whole does so only if the vault stays behind, so that a site
// sends each block once. A second copy would cost only space, until the next collection.
#pragma once

#include "agent/replication/replication.hpp"
#include "agent/vault/uploads.hpp"
#include "agent/vault_links/vaults.hpp"

namespace vmroam {

class VaultUploads {
 public:
  struct Progress {
    uint64_t done_bytes = 0;
    uint64_t total_bytes = 0;
  };

  VaultUploads(Loop& loop, const Config& config, Catalog& catalog, const Mesh& mesh, Links& links, Store& store,
               Replication& replication, Vaults& vaults);

  // Uploads a VM at once and on any network, until nobody has renewed the request for a while.
  void hurry(VaultLink& link, VmId vm);
  // Does the same for each vault that is this machine's to bring up to date, is not metered, and has not failed since
  // `since`. Returns false when none of them lacks anything.
  bool deliver(VmId vm, Instant since);
  // Returns whether the vault safely has `goal` or a newer checkpoint, and each snapshot and branch that is whole here.
  bool has_all(const VaultLink& link, VmId vm, const Mark& goal) const;
  // Returns the error of an upload of the VM that has failed at `since` or later.
  Outcome failure(const VaultLink& link, VmId vm, Instant since = {}) const;
  bool is_uploading(MachineId vault) const { return states_.contains(vault) && states_.at(vault).running; }
  // Returns how far the uploads that are under way have come, of one vault or of all.
  Progress progress(MachineId vault = MachineId::none) const;
  double bytes_per_second(MachineId vault, VmId vm) const;

 private:
  // One upload, which its thread shares.
  struct Running {
    vault::Upload upload;
    Instant began;
    std::atomic<uint64_t> done_bytes = 0, total_bytes = 0;
    std::atomic<bool> is_wanted = true;
  };

  struct OfVm {
    CheckpointId seen;
    Instant last_change, last_upload;
    Instant behind_since = kNever;
    size_t seen_vault_objects = 0;
    Instant vault_moved_at;
    Instant hurried_until;
    Instant next_partial = kNever;
    Outcome failure;
    Instant failed_at;
    Duration retry_delay{};
    std::optional<vault::Upload> unfinished;  // It is tried again, so that failures leave no trail of points.
  };

  struct OfVault {
    std::map<VmId, OfVm> vms;
    std::shared_ptr<Running> running;
    bool is_collecting = false;
    Instant next_collection;
  };

  void step();
  void upload_next(VaultLink& link, OfVault& state);
  CheckpointPtr newest_to_offer(const VaultLink& link, const VmRecord& record) const;
  bool has_checkpoint(const VaultLink& link, const VmRecord& record, const Mark& mark) const;
  CheckpointPtr missing_label(const VaultLink& link, const VmRecord& record) const;
  // Returns how long the vault must have stood still before this machine uploads the VM.
  Duration patience(const VaultLink& link, const VmRecord& record) const;
  std::optional<vault::Upload> due_upload(const VaultLink& link, const VmRecord& record, OfVm& state);
  // Returns an upload of our part of a checkpoint that is whole on no machine in reach, if that is due.
  std::optional<vault::Upload> due_partial_upload(const VaultLink& link, const VmRecord& record, OfVm& state);
  // Returns whether this machine has a block of the checkpoint that the vault lacks.
  bool can_add_to(const VaultLink& link, const Checkpoint& checkpoint) const;
  void start(VaultLink& link, OfVault& state, const vault::Upload& upload);
  void collect_if_due(VaultLink& link, OfVault& state);

  Loop& loop_;
  const Config& config_;
  const Catalog& catalog_;
  const Mesh& mesh_;
  const Links& links_;
  Store& store_;
  Replication& replication_;
  Vaults& vaults_;
  std::map<MachineId, OfVault> states_;
  Timer timer_;
};

}  // namespace vmroam
