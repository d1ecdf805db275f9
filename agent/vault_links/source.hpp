// The vaults as a source of blocks and maps. It lives on the loop.
#pragma once

#include "agent/vault_links/frame_reader.hpp"
#include "agent/vault_links/vaults.hpp"

namespace vmroam {

class VaultSource final : public BlockSource {
 public:
  VaultSource(Loop& loop, const Catalog& catalog, Store& store, Vaults& vaults);

  bool has_holder(MachineId holder) const override { return vaults_.find(holder) != nullptr; }
  std::vector<Holder> holders() const override;
  std::vector<const Report*> reports(VmId vm) const override;
  std::vector<Neighbour> holders_in_reach(VmId vm) const override;
  std::vector<MachineId> holders_heard_since(Instant since) const override;
  const Report* newest_map(VmId vm, const Mark& have) const override;
  HolderLink link_to(MachineId holder) const override;
  bool has_all_of(MachineId holder, VmId vm, const CheckpointId& checkpoint) const override;
  void fetch(const FetchRequest& request, Done done) override;
  void fetch_map(MachineId holder, VmId vm, MapPurpose purpose, std::vector<CheckpointPtr> bases,
                 MapExchange::Done done, const CheckpointId& wanted) override;
  void keep(MachineId holder, VmId vm, const CheckpointId& checkpoint, Kept done) override;

 private:
  struct KnownReport {
    std::optional<Term> term;  // It is the one for which the report was worked out, and is unset if that is outdated.
    Report report;
  };

  // Returns null if the vault has no map of the VM.
  const Report* report_of(const VaultLink& link, VmId vm) const;

  Loop& loop_;
  const Catalog& catalog_;
  Store& store_;
  Vaults& vaults_;
  std::map<MachineId, FrameReader> readers_;
  mutable std::map<std::pair<MachineId, VmId>, KnownReport> reports_;  // Its entries are never removed.
};

}  // namespace vmroam
