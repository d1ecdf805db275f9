// This machine's records of vaults, which it keeps in vaults.db and passes to the agents in reach. It lives on the
// loop. A change is durable before anyone hears of it.
#pragma once

#include "agent/vault_links/record.hpp"
#include "common/link/mesh.hpp"

namespace vmroam {

namespace wire {
class VaultRecords;
}

class VaultRecords {
 public:
  // The database is made only once there is a vault.
  VaultRecords(Loop& loop, FileSystem& files, std::string data_directory, Catalog& catalog, Mesh& mesh,
               const PublicKey& signing_key);

  // Returns all records, also those of removed vaults.
  const std::map<MachineId, VaultRecord>& all() const { return records_; }
  void merge(const VaultRecord& record);
  void merge(const wire::VaultRecords& records);
  void add_to(wire::VaultRecords& out) const;
  // Returns the key to write with: one that no removed machine has. It is none until that could be made durable.
  vault::KeyId writing_key(MachineId vault) const;

  const LocalVault& local(MachineId vault) { return locals_[vault]; }
  // Replaces what concerns this machine alone. If it cannot be saved, a lazy change holds all the same.
  void set_local(MachineId vault, const LocalVault& local, Database::Commit commit);
  // Notes that the vault has answered now. That is saved with the next change.
  void note_heard(MachineId vault) { locals_[vault].heard = loop_.wall_time(); }
  // Returns whether the agents in reach have been told all.
  bool is_spread() const { return untold_.empty() && telling_.empty(); }

  // Fires when a record, or what set_local() sets durably, has changed.
  Signal<MachineId> changed;

 private:
  RecordDatabase& database();
  void load();
  void name_vaults();
  void step();
  void tell(MachineId peer);

  Loop& loop_;
  FileSystem& files_;
  const std::string data_directory_;
  Catalog& catalog_;
  Mesh& mesh_;
  const PublicKey signing_key_;
  std::optional<RecordDatabase> database_;
  std::map<MachineId, VaultRecord> records_;
  std::map<MachineId, LocalVault> locals_;
  std::set<MachineId> untold_, telling_;
  Timer timer_;
};

}  // namespace vmroam
