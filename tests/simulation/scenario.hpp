// A fleet's day from one seed: a user who writes a VM and carries it about while things break, and then the calm after.
#pragma once

#include "tests/simulation/actions.hpp"
#include "tests/simulation/fleet.hpp"
#include "tests/support/disk_model.hpp"

namespace vmroam::testing {

class Scenario {
 public:
  explicit Scenario(uint64_t seed);
  // Throws if a promise is broken.
  Tally run();

 private:
  using Stamps = DiskModel::Stamps;
  // A disk that a snapshot or a branch must hold in the end.
  struct Kept {
    Stamps disk;
    bool is_branch;
  };

  // scenario.cpp: the course of the day
  void act();
  // Runs the world, and checks it after each event. Returns whether `done` came to hold.
  bool advance(
      Duration span, const std::function<bool()>& done = [] { return false; });
  Machine& any_machine();
  SectorRange any_range();
  // The newest that anybody has made.
  const Term& newest_term();
  bool is_on_main(const Machine& machine);
  Machine* writer();
  Machine* primary();
  bool has_been_cache(const Machine& machine) const {
    return machine.id() == fleet_.cache || former_caches_.contains(machine.id());
  }
  // Returns whether it was done. Only the machine's disk may make it fail.
  static bool on(Machine& machine, const Task& action);

  // user.cpp
  void use_disk();
  void write(Machine& machine, VmDisk& disk, SectorRange range, bool zeroes);
  void read(Machine& machine, const std::shared_ptr<VmDisk>& disk, SectorRange range, int tries, uint64_t jumps);
  void take(Machine& machine);
  void take(Machine& machine, Handover::Blocks blocks);
  void end_run();
  bool perform(Machine& machine, const std::function<void(const Handover::Done&)>& begin);
  bool force(Machine& machine);
  void note_takeover(const Stamps& before, const Stamps& base);
  void note_fast_forward();
  void overwrite_what_is_lost();
  void snapshot();
  void rewind();
  void reserve();
  void go_down(Machine& machine);
  void set_link(Machine& machine);
  void change_role(Machine& machine);

  // faults.cpp
  void crash(Machine& machine);
  void start(Machine& machine);
  void start_all();
  void fill_disk(Machine& machine);
  void sleep(Machine& machine);
  void jump_clock(Machine& machine);
  enum class Loss { machine, store, segment, time, uniqueness };
  void lose(Machine& victim, Loss loss);
  void remove_machine(Machine& victim, Machine& successor);
  void wipe_store(Machine& victim);
  void lose_directory(Machine& founder);
  static void mend_disk(Machine& machine);
  void stop_faults();

  // accidents.cpp: what happens to files
  static bool let_writes_age(Machine& machine);
  bool rot(Machine& machine, const CheckpointPtr& checkpoint);
  void rot_any_file(Machine& machine);
  void start_or_repair(Machine& machine);
  void lose_segment(Machine& victim);

  // copies.cpp: folders that are restored or copied
  void back_up(Machine& machine);
  void restore_backup(Machine& victim);
  void clone_folder(Machine& original);
  std::vector<Stamps> fork_history(Machine& machine);
  std::optional<Stamps> work_alone(Machine& machine);
  void await_one_history(const std::vector<Stamps>& sides);

  // stamps.cpp: what the machines hold, seen from outside
  // Nothing if any of it is damaged.
  static std::optional<Stamps> stamps_at(Machine& machine, const Placed& placed);
  // With `as_written`, also what has been damaged there.
  Stamps local_stamps(Machine& machine, const CheckpointPtr& checkpoint, bool as_written = true);
  Stamps stamps_anywhere(const CheckpointPtr& checkpoint, bool as_written = true);
  std::optional<Stamps> gather(const CheckpointPtr& checkpoint, bool as_written = true);
  void remember_contents(Machine& machine);
  uint32_t stamp_written(const Version& version, Sector sector) const;

  // claims.cpp: promise 11
  static bool knows_truth_about(const Machine& machine, const Machine& other);
  void check_claims(Machine& machine);
  void check_failed_read(Machine& machine, SectorRange range);

  // promises.cpp
  void check_writers();
  void check_replicas();
  void check_labels_held(Machine& machine, const VmRecord& record);
  void check_report(Machine& machine);
  static bool is_superseded(Machine& machine, LabelId id);
  bool is_settled(Machine& machine, const std::set<LabelId>& lost_labels);
  std::set<LabelId> find_lost_labels();
  void check_convergence();
  void check_scrub();
  void check_last_handover();

  Fleet fleet_;
  Random& random_;
  DiskModel model_{kDeskSectors};
  Tally tally_;
  Term newest_term_{{}, MachineId{1}, {}, {}};
  std::vector<Kept> kept_;
  Stamps branched_at_;
  Machine* last_writer_ = nullptr;
  TermRank modelled_chain_;
  bool is_forcing_ = false;
  bool is_forked_ = false;                                  // so that the model follows neither side
  std::map<std::pair<Version, Sector>, uint32_t> written_;  // the stamps of all that may have been damaged
  std::map<MachineId, MemoryFileSystem::Backup> backups_;
  std::set<MachineId> former_caches_;
  std::map<MachineId, Mark> promised_;
  const std::shared_ptr<char> interest_ = std::make_shared<char>();
};

}  // namespace vmroam::testing
