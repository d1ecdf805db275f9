// Adding, changing and removing vaults. core_api.hpp says how it may be used. Each call tries the store first, and
// changes nothing if that fails.
#pragma once

#include "agent/api/core_api.hpp"

namespace vmroam {

class VaultSetupApi : public CoreApi {
 public:
  explicit VaultSetupApi(const CoreApi& api) : CoreApi(api) {}

  struct Change {
    std::optional<std::string> path{};
    std::optional<uint64_t> limit_bytes_per_second{};
    std::optional<KeepRule> keep{};
    std::optional<bool> parking{};
    std::optional<Credentials> credentials{};
  };

  // Founds a vault for the whole fleet, and returns its id.
  MachineId add(const std::string& name, const StoreAddress& address, bool parking, const vault::RecoveryCode& code,
                Reporter& reporter) const;
  // Takes in the records of a vault by its code, and returns its id. Unless this machine is in no fleet, that must be a
  // vault of its own fleet.
  MachineId join(const StoreAddress& address, const vault::RecoveryCode& code, Reporter& reporter) const;
  void change(MachineId vault, const Change& change, Reporter& reporter) const;
  // Takes a vault out of the fleet. Its objects stay where they are, and join() can bring it back.
  void remove(MachineId vault, Reporter& reporter) const;

 private:
  std::shared_ptr<ObjectStore> open(const StoreAddress& address) const;
  // Waits a while until the vault and the agents in reach have our records.
  void settle(MachineId vault, Reporter& reporter) const;
};

}  // namespace vmroam
