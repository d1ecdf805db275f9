// What this machine lacks of one checkpoint, kept up to date without looking at the whole map again. It has no lock.
#pragma once

#include "agent/store/store.hpp"

namespace vmroam {

class MissingBlocks {
 public:
  MissingBlocks() = default;
  // Begins with a checkpoint that is known to be complete.
  explicit MissingBlocks(CheckpointPtr complete) : checkpoint_(std::move(complete)) {}

  // Changes to another checkpoint, or to none, and works out what that lacks. The store must have pinned `next`, or
  // what it holds now could be gone in a moment.
  void move_to(const Store& store, const CheckpointPtr& next);
  // Notes pieces that have come into the store. Returns true if any of them was missing.
  bool note_arrival(const std::vector<Piece>& pieces);
  // Notes pieces that are absent now, and were not. Returns true if the checkpoint has any of them.
  bool note_loss(const std::vector<Piece>& pieces);

  // Returns a copy that leaves out saved memory. There must be a checkpoint.
  MissingBlocks of_disks() const;
  // Returns a copy that leaves out blocks that were damaged here. That is what a VM needs to start, since a read of
  // such a block waits for its holder.
  MissingBlocks without_damage(const Store& store) const;

  const CheckpointPtr& checkpoint() const { return checkpoint_; }
  const ExtentMap& missing() const { return missing_; }
  bool is_complete() const { return checkpoint_ && missing_.empty(); }

 private:
  void begin_with_all_missing(const Store& store);

  CheckpointPtr checkpoint_;
  ExtentMap missing_;
};

}  // namespace vmroam
