// Machines that seldom meet pass a VM through a vault, from one seed, while they and its store fail. In the end all are
// destroyed, and a new one gets the VM back from the recovery code.
#pragma once

#include "agent/api/core_api.hpp"
#include "tests/simulation/actions.hpp"
#include "tests/simulation/fleet.hpp"
#include "tests/simulation/vault_reader.hpp"

namespace vmroam::testing {

class VaultScenario {
 public:
  explicit VaultScenario(uint64_t seed);
  ~VaultScenario();
  // Throws if a promise is broken.
  Tally run();

 private:
  using Stamps = DiskModel::Stamps;
  using Chain = std::pair<uint32_t, MachineId>;
  using Command = std::function<void(const CoreApi&, Reporter&)>;
  // It is unset while its command runs.
  using Ending = std::shared_ptr<std::optional<Outcome>>;
  // The worst that the store does in this run. Each may also lose, delay, repeat and refuse requests.
  enum class Honesty { honest, lags, rolls_back, corrupts };

  // The user writes only so much of the disk.
  static constexpr Sector kUsedSectors = 160;

  // vault_scenario.cpp: the course of the days
  void found_vault();
  void act();
  // Runs the world, and checks it after each event. Returns whether `done` came to hold.
  bool advance(
      Duration span, const std::function<bool()>& done = [] { return false; });
  Machine& any_machine();
  // Returns a machine other than `machine`, and switches it on.
  Machine& another(const Machine& machine);
  // Returns one that may write, or null.
  Machine* any_writer();
  static bool can_write(const Machine& machine);
  VaultLink& link_of(const Machine& machine) const { return *machine->vaults.find(vault_.id); }
  // Runs a command on a thread of the machine.
  static Ending begin(Machine& machine, const Command& command);
  // Returns whether it has succeeded in that time.
  bool await(const Ending& ending, Duration span = 30s);
  // Throws unless it succeeds.
  void require(const Ending& ending, const char* what);

  // vault_user.cpp
  Stamps& disk_of(Machine& machine);
  void note_versions(Machine& machine, SectorRange range, const Stamps& disk);
  // Returns what was written under the checkpoint's versions.
  Stamps contents_of(const Checkpoint& checkpoint);
  void use_disk();
  void write(Machine& machine, SectorRange range, bool zeroes);
  Ending read(Machine& machine, SectorRange range);
  void go_on_reading(Machine& machine, const std::shared_ptr<VmDisk>& disk, SectorRange range, const Ending& ending);
  Ending resume(Machine& machine);
  Ending force(Machine& machine);
  Ending sync(Machine& machine);
  Ending collect(Machine& machine);
  Ending leave(Machine& machine);
  void go_down(Machine& machine);
  void commute();
  void claim_together();
  void snapshot();
  void set_metered(Machine& machine, bool is_metered);
  void remove_machine(Machine& victim);

  // vault_memory.cpp
  // Changes the memory of the guest that runs on the machine, and has a round of it sent early.
  Ending send_pages_early(Machine& machine);
  void suspend();
  // Throws unless the checkpoint's saved memory, if it has any, is in the vault as it was saved.
  void check_memory(VaultReader& reader, const Checkpoint& checkpoint);

  // vault_faults.cpp
  void start(Machine& machine);
  void crash(Machine& machine);
  void strike(Machine& machine);
  // Runs the world until the machine has sent a few more requests, or the command has ended.
  void await_any_request(Machine& machine, const Ending& ending, uint64_t most);
  void strike_in_a_request();
  void collect_beside_upload();
  void repack_under_reader();
  void pass_night();
  void jump_clock(Machine& machine);
  void change_weather();
  void lie();
  void roll_back();
  void part();
  void calm_store();
  void stop_faults();

  // vault_promises.cpp
  void check_terms();
  void note_promises(Machine& machine);
  void check_backups(const vault::Survey& survey);
  // Takes only those from now on that rest on a later look, since the store has lost data.
  void forget_promises();
  void note_blind_removal();
  void check_store();
  bool is_lost(VaultReader& reader, const Checkpoint& checkpoint);
  bool has_store_destroyed_work();
  std::string unsettled(Machine& machine);
  void check_convergence();
  void check_silence();
  void check_commute();
  void check_recovery();

  Fleet fleet_;
  Random& random_;
  ModelStore store_{fleet_.world};
  std::map<MachineId, ModelVaultHost> hosts_;
  Honesty honesty_ = Honesty::honest;
  std::optional<vault::RecoveryCode> code_;
  VaultRecord vault_;  // It has all keys that any machine has made.
  size_t founding_changes_ = 0;
  MachineId bystander_ = MachineId::none;  // It has never had the VM, and so can be removed at any time.
  Tally tally_;
  std::list<Machine> outcasts_;  // These have been removed, and run on without knowing.

  DiskModel writes_{kUsedSectors};  // It only makes the data.
  std::map<Version, Stamps> written_;
  std::set<Stamps> instants_;
  std::set<Stamps> tips_;  // Nothing has been written on top of these, so each must be kept.
  std::set<Stamps> snapshots_;
  std::map<MachineId, Stamps> disks_;  // Each is that of the machine's last run.
  std::map<Chain, Stamps> last_of_chain_;
  std::map<MachineId, Bytes> memories_;  // Each is that of the machine's guest.
  std::map<MachineId, Ending> rounds_;
  std::vector<Bytes> saved_memories_;
  std::map<TermRank, MachineId> primaries_;
  std::set<Chain> split_chains_;  // Two machines have won one claim in these.

  std::set<CheckpointId> called_safe_;  // Each, or later work that grew out of it, must be whole in the store.
  std::set<CheckpointId> safe_snapshots_;
  std::set<vault::ObjectName> safe_backups_;
  std::pair<size_t, size_t> checked_;  // So many changes and promises had been made at the last check.
  size_t seen_changes_ = 0;
  bool has_lied_ = false;
  bool is_corrupt_ = false;  // Nobody can know what the store holds.
  Instant rolled_back_at_;
  const std::shared_ptr<char> interest_ = std::make_shared<char>();
};

}  // namespace vmroam::testing
