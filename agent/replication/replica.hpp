// One VM's history on this machine. It lives on the loop.
//
// It keeps up to five checkpoints pinned:
//   latest    the newest map of the main history: cut here while a head is open, and otherwise followed from peers
//   complete  the newest whose blocks are all here. It moves in one step, and only to another that is complete
//   flawed    what was the complete one until some of it was damaged, for as long as there is no other
//   goal      the one that a transfer is completing, if that is not the latest
//   own       the last that this machine wrote, until a complete one includes it; its blocks may exist nowhere else
//
// Peers hear of a checkpoint or a block only after a sync that began when it was already in the store.
#pragma once

#include "agent/replication/branches.hpp"
#include "agent/replication/missing_blocks.hpp"
#include "agent/replication/services.hpp"

namespace vmroam {

inline const std::string kDamagedPin = "flawed";

class Replica {
 public:
  using Checkpointed = std::function<void(const Outcome&, const Mark&)>;

  Replica(const Services& services, VmId vm);

  VmId vm() const { return vm_; }
  const MissingBlocks& latest() const { return latest_; }
  const CheckpointPtr& complete() const { return complete_; }
  const MissingBlocks& damaged_complete() const { return damaged_complete_; }
  const CheckpointPtr& durable_latest() const { return durable_.latest; }
  const CheckpointPtr& durable_complete() const { return durable_.complete; }
  // True if we have the newest map that exists, as far as anyone has told us.
  bool is_current() const;
  // True if a machine in reach has a newer one.
  bool is_map_coming() const;
  // True if the main history has gone on elsewhere, without the head that is open here.
  bool is_overruled() const;
  // True if it is, or leads to, the main history.
  bool is_on_main(const Mark& mark) const;
  // True if our report says all that there is to say.
  bool is_published() const;

  // Only the primary may, and only while it is current.
  void open_head();
  // For a guest that was overruled, and whose agent has restarted before it could be saved.
  void reopen_head(const TermRank& term);
  void close_head();
  // The same: makes the VM what it was at `source`, which is pinned and all here, in a new checkpoint.
  void rewind_to(const Checkpoint& source);
  // Takes it as the latest, if it is a newer one of the main history. Work that this leaves behind becomes a branch.
  void adopt(const CheckpointPtr& checkpoint);
  // For a cache: looks again at what is lacking, and stops keeping a complete checkpoint.
  void note_eviction();
  // Makes all that is written so far a durable checkpoint. `done` is called later, and not at all if the VM is deleted.
  void checkpoint(Checkpointed done);

  // What a transfer is completing, or else the latest.
  const MissingBlocks& goal() const { return transfer_ ? *transfer_ : latest_; }
  bool has_transfer() const { return transfer_.has_value(); }
  void begin_transfer(const CheckpointPtr& goal);
  void end_transfer();
  void note_arrival(const std::vector<Piece>& pieces);
  // For pieces that the store has set aside as damaged.
  void note_loss(const std::vector<Piece>& pieces);

  // For the fields of our report that say nothing about blocks.
  template <class Field>
  void announce(Field Report::*field, const Field& value) {
    if (std::exchange(report_.*field, value) != value) publish();
  }
  const Report& report() const { return report_; }

  void wake() { timer_.soon(); }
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
  Instant last_cut_, last_sync_;
  std::vector<Checkpointed> waiting_;
  Timer timer_;
  Lifetime lifetime_;
};

}  // namespace vmroam
