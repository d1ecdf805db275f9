// The data that a VM's snapshots and branches have beyond its current state.
//
// Dozens of them may each differ from that in millions of extents, but they differ far less from each other. So their
// data is added up from the differences between neighbours, which never change and are remembered.
#pragma once

#include "agent/store/store.hpp"

namespace vmroam {

// Returns the data of `checkpoint` that `other` does not share.
PieceSet data_beyond(const Checkpoint& checkpoint, const Checkpoint& other);
// Returns the parts of `pieces` that the store lacks.
PieceSet absent_of(const PieceSet& pieces, const Store& store);

// Safe on any thread.
class LabelDifferences {
 public:
  // Returns the data that any of `checkpoints` has, and `current` does not share.
  PieceSet beyond(std::vector<CheckpointPtr> checkpoints, const Checkpoint& current);

 private:
  PieceSet between(const Checkpoint& older, const Checkpoint& newer) EXCLUDES(mutex_);

  Mutex mutex_;
  std::map<std::pair<CheckpointId, CheckpointId>, PieceSet> known_ GUARDED_BY(mutex_);
  // One status asks the same several times.
  struct Answer {
    std::vector<CheckpointId> ids;
    std::weak_ptr<TreeNode> current;
    PieceSet pieces;
  };
  Answer last_ GUARDED_BY(mutex_);
};

}  // namespace vmroam
