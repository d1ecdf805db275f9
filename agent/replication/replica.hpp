// One VM's history on this machine. It lives on the loop.
//
// It keeps up to five checkpoints pinned:
//   latest    the newest map of the main history: cut here while a head is open, and otherwise followed from peers
//   complete  the newest whose blocks are all here. It moves in one step, and only to another that is complete
//   damaged   what was the complete one until some of it was damaged, for as long as there is no other
//   goal      the one that a transfer is completing, if that is not the latest
//   own       the last that this machine wrote, until a complete one includes it; its blocks may exist nowhere else
//
// Peers hear of a checkpoint or a block only after a sync that began when it was already in the store.
#pragma once

#include "agent/replication/branches.hpp"
#include "agent/replication/missing_blocks.hpp"
#include "agent/replication/services.hpp"

namespace vmroam {

// The pin of the damaged checkpoint. Its name is stored, and so must not change.
inline const std::string kDamagedPin = "flawed";

class Replica {
 public:
  // Gets the error of a sync, if any, and the latest durable checkpoint.
  using Checkpointed = std::function<void(const Outcome&, const Mark&)>;

  Replica(const Services& services, VmId vm);

  VmId vm() const { return vm_; }
  // These return the checkpoints that are described above, the first and the last with what they lack.
  const MissingBlocks& latest() const { return latest_; }
  const CheckpointPtr& complete() const { return complete_; }
  const MissingBlocks& damaged_complete() const { return damaged_complete_; }
  // These return the latest and the complete checkpoint as of the last sync. Only they may be offered to peers.
  const CheckpointPtr& durable_latest() const { return durable_.latest; }
  const CheckpointPtr& durable_complete() const { return durable_.complete; }
  // Returns whether we have the newest map that exists, as far as anyone has told us.
  bool is_current() const;
  // Returns whether a machine in reach has a newer map.
  bool is_map_coming() const;
  // Returns whether the main history has gone on elsewhere, without the head that is open here.
  bool is_overruled() const;
  // Returns whether `mark` is on, or leads to, the main history.
  bool is_on_main(const Mark& mark) const;
  // Returns whether our report is up to date with what is here.
  bool is_published() const;

  // Opens a head in the current term. This machine must be the primary, and current.
  void open_head();
  // Opens a head in `term`, without those checks. It is for a guest that was overruled, and whose agent has restarted
  // before it could be saved.
  void reopen_head(const TermRank& term);
  // Cuts and closes the head, if one is open. It does not wait for a sync.
  void close_head();
  // Makes the VM what it was at `source`, in a new checkpoint. This machine must be the primary, current and without a
  // head, and `source` must be pinned and all here.
  void rewind_to(const Checkpoint& source);
  // Takes `checkpoint` as the latest, if it is a newer one of the main history and no head is open. Work that this
  // leaves behind becomes a branch.
  void adopt(const CheckpointPtr& checkpoint);
  // Works out again what is missing, and stops keeping a complete checkpoint. A cache calls it after it has evicted
  // blocks.
  void note_eviction();
  // Makes all that is written so far a durable checkpoint. `done` is called later, and not at all if the VM is deleted.
  void checkpoint(Checkpointed done);

  // Returns what a transfer is completing, or else the latest.
  const MissingBlocks& goal() const { return transfer_ ? *transfer_ : latest_; }
  bool has_transfer() const { return transfer_.has_value(); }
  // Adopts `goal`, and aims to complete it. No transfer begins if a head is open, or `goal` is off the main history.
  void begin_transfer(const CheckpointPtr& goal);
  // Aims at the latest again.
  void end_transfer();
  // Notes pieces that have come into the store.
  void note_arrival(const std::vector<Piece>& pieces);
  // Notes pieces that the store has set aside as damaged, and withdraws our claim to them at once.
  void note_loss(const std::vector<Piece>& pieces);

  // Sets a field of our report, and publishes it if that changes. It is only for fields that say nothing about blocks.
  template <class Field>
  void announce(Field Report::*field, const Field& value) {
    if (std::exchange(report_.*field, value) != value) publish();
  }
  const Report& report() const { return report_; }

  // Makes it see soon whether to fetch a map, cut or sync.
  void wake() { timer_.soon(); }
  // Fires when its checkpoints, its head or its transfer may have changed.
  Signal<> changed;

 private:
  struct Holdings {
    CheckpointPtr latest;
    CheckpointPtr complete;
    std::vector<SectorRange> have;
    uint64_t own_after = 0;
    std::vector<SectorRange> damaged{};
  };

  void step();
  void follow();
  void settle_damaged_complete();
  void take_latest_from_store();
  void keep_work_of_earlier_name();
  void promote();
  void set_complete(const CheckpointPtr& checkpoint);
  Instant next_sync_due(bool& cut) const;
  void sync(bool cut);
  Holdings holdings() const;
  void publish();

  const Services services_;
  const VmId vm_;
  MissingBlocks latest_;
  std::optional<MissingBlocks> transfer_;
  CheckpointPtr complete_;
  MissingBlocks damaged_complete_;
  TermRank head_term_;
  Holdings durable_;
  Report report_;

  bool following_ = false;
  Instant next_follow_;
  bool syncing_ = false;
  bool synced_once_ = false;
  bool failing_ = false;
  bool fetched_beyond_complete_ = true;
  bool unreported_arrivals_ = false;
  bool unreported_loss_ = false;
  bool has_put_off_cut_ = false;  // A slow sync looks like a pause, so each cut is put off only once.
  Instant last_cut_, last_sync_;
  std::vector<Checkpointed> waiting_;
  Timer timer_;
  Lifetime lifetime_;
};

}  // namespace vmroam
