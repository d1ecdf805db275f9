// Keeps one VM's snapshots and branches on this machine: pins each, fetches its map and its blocks, and then enters
// this machine as a holder. It lives on the loop.
//
// A label's list of holders only grows, so it is no reason to drop anything. A cache lets a label go only once a full
// replica has just said that it has all of it, as with blocks in eviction.hpp.
#pragma once

#include "agent/replication/puller.hpp"

namespace vmroam {

class Labels {
 public:
  Labels(const Services& services, Replica& replica, Puller& puller);

  // Pins what each new label may need. Call it as soon as the VM's record has changed, before anything can drop those
  // blocks.
  void follow_record();
  // Returns the checkpoint with this id if any pin of the VM has it, or null.
  CheckpointPtr find(const CheckpointId& id) const;
  // Returns whether it has yet to work out what is missing of this label, which may be nothing.
  bool awaits_turn(LabelId id) const { return std::ranges::count(awaiting_turn_, id) != 0; }
  // Notes pieces that have come into the store.
  void note_arrival(const std::vector<Piece>& pieces);
  // Notes pieces that the store has set aside as damaged, so that the labels that use them are fetched again.
  void note_loss(const std::vector<Piece>& pieces);
  // Tells a cache which labels are whole here, and so may be let go. Throws if this machine is a cache too.
  void confirm_copy(const Asker& asker);

  // Makes it go on soon, if it has work left.
  void wake() {
    if (!incomplete_.empty() || stale_) timer_.soon();
  }
  // Makes it compare the pins with the record again, and ask again for what it has passed over.
  void look_again();

 private:
  struct Incomplete {
    MissingBlocks blocks;
    std::map<MachineId, Sector> cursors;
    Sector requested_before = 0;
  };

  // The search for a map. Each has its own, so that one that nobody has holds up no other.
  struct Search {
    size_t failures = 0;
    Instant next;
  };

  void step();
  void rescan_if_due();
  void reconcile(const VmRecord& record);
  void begin_to_complete(LabelId id, const CheckpointPtr& whole);
  void complete_next_large(const VmRecord& record);
  bool take_turn_for_large();
  bool keep_other_histories(const VmRecord& record, LabelId id, const Pins& pins, bool is_last_chance);
  void drop_interim_pins(LabelId id, const Pins& pins);
  void fetch_map(LabelId id, const Label& label);
  bool is_whole_here(LabelId id, const Label& label) const;
  void ask_for_confirmation(const std::vector<MachineId>& holders);
  void pull(const std::set<MachineId>& holders, Incomplete& incomplete);
  void enter_as_holder();

  const Services services_;
  Replica& replica_;
  Puller& puller_;
  bool stale_ = true;
  bool must_rescan_ = false;
  Instant next_rescan_;
  std::vector<LabelId> awaiting_turn_;
  size_t missing_before_large_ = 0;  // So many extents were missing when a large label last had to wait.
  Instant large_stalled_since_;
  std::map<LabelId, CheckpointId> checked_;  // We have looked at these since we started.
  std::map<LabelId, Incomplete> incomplete_;
  std::map<LabelId, CheckpointId> whole_;  // We become a holder of these after a sync.
  std::set<LabelId> damaged_;              // They were whole here, until some of them was damaged.
  // When a block that we lacked last came. It stands still once we have given the gateway up.
  Instant last_progress_;
  std::set<CheckpointId> confirmed_;
  // Counts our own confirmations. One that we asked for before we gave one counts for nothing.
  uint64_t confirmations_given_ = 0;
  uint64_t losses_ = 0;
  size_t asks_ = 0;
  bool asking_ = false;
  bool fetching_ = false;
  bool syncing_ = false;
  std::map<LabelId, Search> searches_;
  Timer timer_;
  Timer retry_timer_;
  Lifetime lifetime_;
};

}  // namespace vmroam
