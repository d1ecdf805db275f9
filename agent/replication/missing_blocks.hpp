#pragma once

#include "agent/store/store.hpp"

namespace vmroam {

// What this machine lacks of one checkpoint, kept up to date without looking at the whole map again.
class MissingBlocks {
 public:
  MissingBlocks() = default;
  // Of a checkpoint that is known to be complete.
  explicit MissingBlocks(CheckpointPtr complete) : checkpoint_(std::move(complete)) {}

  // The store must have pinned `next`, or what it holds now could be gone in a moment.
  void move_to(const Store& store, const CheckpointPtr& next);
  // Returns true if any of it was lacking.
  bool note_arrival(const std::vector<Piece>& pieces);
  // For pieces that are absent now, and were not. Returns true if the checkpoint has any of them.
  bool note_loss(const std::vector<Piece>& pieces);

  // As if the checkpoint had no saved memory.
  MissingBlocks of_disks() const;
  // What a VM needs to start. A block that was damaged here does not count: a read of it waits for its holder.
  MissingBlocks without_damage(const Store& store) const;

  const CheckpointPtr& checkpoint() const { return checkpoint_; }
  const ExtentMap& missing() const { return missing_; }
  bool is_complete() const { return checkpoint_ && missing_.empty(); }

 private:
  CheckpointPtr checkpoint_;
  ExtentMap missing_;
};

}  // namespace vmroam
