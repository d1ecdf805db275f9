// A bucket that a whole simulated fleet shares, with all the faults that a vault must bear.
#pragma once

#include "agent/vault_links/host.hpp"
#include "tests/simulation/world.hpp"

namespace vmroam::testing {

class ModelStore {
 public:
  struct Faults {
    uint64_t lost_percent = 0;  // Either the request is lost, or its answer.
    uint64_t late_percent = 0;  // It takes effect after its caller has given up.
    uint64_t repeated_percent = 0;
    uint64_t flipped_percent = 0;  // This is of the answers to gets.
    bool is_full = false;
    bool is_read_only = false;
    Duration list_lag{};
    bool lags_for_author = false;  // Otherwise each machine sees its own changes at once.
    std::set<MachineId> away_for{};
    std::set<std::string> withheld{};
  };

  struct Counts {
    uint64_t requests = 0;
    uint64_t polls = 0;  // These are the lists of `log`.
  };

  // One put or removal that has taken effect.
  struct Change {
    std::string name;
    std::shared_ptr<const Bytes> before;  // It is null if there was no such object.
    bool is_removal = false;
    MachineId author = MachineId::none;
    Instant sent;
    Instant listed;  // Lists may leave it out until then.
  };

  // No request takes effect later than this.
  static constexpr Duration kLongestDelay = 30s;

  explicit ModelStore(World& world) : world_(world) {}

  // Returns the store as a machine's threads reach it. Each call waits for the loop of the calling thread.
  std::shared_ptr<ObjectStore> open(MachineId machine);
  // Returns what it really holds, for checks. Calls neither wait nor fail.
  std::shared_ptr<ObjectStore> inspect();

  const Counts& counts(MachineId machine) { return counts_[machine]; }
  const std::vector<Change>& changes() const { return changes_; }
  // Undoes all changes but the first `count`.
  void roll_back(size_t count);
  // Returns the name of any object but the vault's marker.
  std::string any_name();
  void flip_bit(const std::string& name);

  Faults faults;

 private:
  class Client;

  void change(const std::string& name, std::shared_ptr<const Bytes> contents, MachineId author, Instant sent);
  std::optional<Bytes> get(const std::string& name, uint64_t offset, uint64_t size, MachineId reader);
  std::vector<ListedObject> list(const std::string& folder, MachineId reader) const;

  World& world_;
  std::map<std::string, std::shared_ptr<const Bytes>> objects_;
  std::vector<Change> changes_;
  std::map<MachineId, Counts> counts_;
};

// What one machine's vaults need of the simulated world.
class ModelVaultHost final : public VaultHost {
 public:
  ModelVaultHost(ModelStore& store, MachineId machine) : store_(store), machine_(machine) {}

  std::shared_ptr<ObjectStore> open(const StoreAddress& /*address*/) override { return store_.open(machine_); }
  void spawn(SharedLoop& loop, Task body) override { static_cast<SimulatedLoop&>(loop).spawn(std::move(body)); }

 private:
  ModelStore& store_;
  const MachineId machine_;
};

}  // namespace vmroam::testing
