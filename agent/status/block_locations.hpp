// Where one VM's blocks are, copied off the loop so that the sums can be done without holding it up.
#pragma once

#include "agent/links/last_heard.hpp"
#include "agent/replication/replication.hpp"
#include "agent/status/label_data.hpp"
#include "agent/vault_links/vaults.hpp"
#include "policies/holders.hpp"

namespace vmroam {

struct BlockLocations {
  // Works out what this machine has of `label_data`. It must follow BlockLocator::locate(), and may run on any thread.
  void find_label_data(const Store& store);

  VmRecord record;
  std::string name;
  MachineId self = MachineId::none;
  std::vector<Member> machines;
  // A vault is a copy like a full replica. It is in `names`, `reachable`, `reports`, `last_heard` and labels' holders.
  struct Vault {
    MachineId id = MachineId::none;
    std::string obstacle;   // why another machine could not resume the VM from there once it is whole; or ""
    bool has_news = false;  // it lacks records of ours
  };
  std::vector<Vault> vaults;
  std::map<MachineId, std::string> names;  // of removed machines and other holders too
  std::set<MachineId> reachable;
  std::vector<Report> reports;
  CheckpointPtr current;    // with what is not yet cut; null if we have no map
  ExtentMap missing;        // of `current`, here
  std::vector<Piece> lost;  // of that, what is damaged wherever it was
  bool has_newest_map = false;
  std::map<MachineId, std::optional<WallTime>> last_heard;
  std::vector<MachineId> maybe_taken_by;

  // The snapshots and branches that some full replica lacks. Only the data that `current` does not share counts.
  struct LabelData {
    Label label;
    CheckpointPtr checkpoint;
    // These two are worked out only if it has no holder.
    bool has_absent_data = false;
    bool has_data_here = false;

    bool is_whole_nowhere() const { return has_absent_data; }
  };
  std::vector<LabelData> label_data;
  PieceSet absent_label_data;  // here
  std::shared_ptr<LabelDifferences> label_differences;
  // The branches whose map has not come, so that nobody knows whether they grew out of what we keep in their name.
  std::vector<Label> unseen_branches;

  // Returns the machines, and then the vaults.
  std::vector<MachineId> replicas() const;
  bool is_vault(MachineId id) const { return std::ranges::count(vaults, id, &Vault::id) != 0; }
  // Returns who holds which version. The result refers to this object.
  Holders holders(Holders::OwnWork own_work = Holders::OwnWork::all) const;
  // These three return a machine's report or null, its name, and whether it is a cache.
  const Report* report(MachineId machine) const;
  std::string name_of(MachineId machine) const;
  bool is_cache(MachineId machine) const;
  // Returns the machine's complete checkpoint, or nothing unless that is of the main history.
  Mark complete_on(MachineId machine) const;
  // True if it has all that this machine has heard of. A primary that is out of reach may have more, so never for that.
  bool is_current_on(MachineId machine) const;
  // Returns how much the machine lacks. It leaves out what no machine is known to have of a snapshot or branch.
  uint64_t bytes_missing_on(MachineId machine) const;
  // Returns how much the machine has that no other has.
  uint64_t bytes_only_on(MachineId machine) const;
  // Returns how much of `current` this machine has, and none of `others`.
  uint64_t bytes_here_and_not_on(const std::vector<MachineId>& others) const;
  // These return the data of those of `label_data` that are `wanted`, and how much of that is absent here.
  using WantedLabel = std::function<bool(const LabelData&)>;
  PieceSet data_of_labels(const WantedLabel& wanted) const;
  uint64_t absent_bytes_of_labels(const WantedLabel& wanted) const;
};

// Copies what this machine knows of a VM's blocks. It lives on the loop.
class BlockLocator {
 public:
  BlockLocator(const Catalog& catalog, const Mesh& mesh, const LastHeard& last_heard, const Store& store,
               const Fetcher& fetcher, Replication& replication, const Vaults& vaults)
      : catalog_(catalog),
        mesh_(mesh),
        last_heard_(last_heard),
        store_(store),
        fetcher_(fetcher),
        replication_(replication),
        vaults_(vaults) {}

  // Returns a copy for one VM, which is whole only after its find_label_data().
  BlockLocations locate(const VmRecord& record) const;

 private:
  void add_vaults(BlockLocations& vm) const;

  const Catalog& catalog_;
  const Mesh& mesh_;
  const LastHeard& last_heard_;
  const Store& store_;
  const Fetcher& fetcher_;
  Replication& replication_;
  const Vaults& vaults_;
  const std::shared_ptr<LabelDifferences> label_differences_ = std::make_shared<LabelDifferences>();
};

// Returns what the store has set aside as damaged, of the VM's checkpoints.
PieceSet damage_in(const Store& store, VmId vm);
// Returns what to tell the user of blocks that are lost for good.
std::string describe_loss(const BlockLocations& vm);

}  // namespace vmroam
