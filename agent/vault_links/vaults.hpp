// All vaults of the fleet, as this machine reaches them. It lives on the loop.
#pragma once

#include "agent/vault_links/link.hpp"

namespace vmroam {

// Returns why no VM can be parked on the vault, or "".
std::string obstacle_to_parking(const Catalog& catalog, const VaultLink& link);

class Vaults {
 public:
  Vaults(SharedLoop& loop, FileSystem& files, VaultHost* host, const std::string& data_directory,
         const Identity& identity, Catalog& catalog, Mesh& mesh, const Links& links);

  VaultRecords& records() { return records_; }
  VaultParts& parts() { return parts_; }
  // Returns the links to the vaults that have not been removed, by name. A link lasts as long as the agent.
  const std::vector<VaultLink*>& all() const { return live_; }
  // Returns the link to a vault, also to a removed one, or null if `id` is no vault's.
  VaultLink* find(MachineId id) const;

  // Has each vault looked at now.
  void refresh(vault::Depth depth = vault::Depth::usual) const;
  // Returns whether some look that was asked for at `since` has yet to end, at a vault that is not silent.
  bool are_looking_since(Instant since) const;
  // Returns whether a vault that takes writes lacks records of ours that another machine should know.
  bool have_news() const;

  // These repeat the signals of all links.
  Signal<VaultLink&> changed;
  Signal<> settled;

 private:
  void follow_records();

  VaultRecords records_;
  VaultParts parts_;
  std::map<MachineId, std::unique_ptr<VaultLink>> links_;
  std::vector<VaultLink*> live_;
};

}  // namespace vmroam
