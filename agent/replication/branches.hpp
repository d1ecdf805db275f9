// Whatever the main history does not descend from is kept as a branch, whoever wrote it and under whatever term: work
// that a takeover passed over, or the other side of a fork that a restored or copied data folder has made.
#pragma once

#include "agent/store/store.hpp"
#include "common/fleet/catalog.hpp"

namespace vmroam {

inline const std::string kOwnPin = "own";

inline const std::string kLabelPins = "label/";  // how their names begin

std::string label_pin(LabelId label);
// Keeps `tip` under the label's name, until Labels has seen whether the branch grew out of it.
void pin_earlier_tip(Store& store, VmId vm, LabelId label, const CheckpointPtr& tip);
// What is pinned as a tip of the label, now or earlier, and only a map can show to be a part of its history.
Pins other_tips(const Pins& pins, LabelId id, const Label& label);
// Moves the label's own pin, and keeps what that held as an earlier tip.
void pin_tip(Store& store, VmId vm, LabelId label, const CheckpointPtr& tip);

// True if to go on with `main` would lose `checkpoint`, which may be null.
bool is_left_behind(const Catalog& catalog, const Store& store, VmId vm, const CheckpointPtr& checkpoint,
                    const Checkpoint& main);

// Makes or extends the branch of `left`, which has parted from `from`, or with no `from` is of an overruled term chain.
// Machines that turn up with parts of the same work arrive at the same branch, in whatever order. `taken` is a branch
// that is known to name another history.
void keep_as_branch(Catalog& catalog, Store& store, VmId vm, const CheckpointPtr& left, const Checkpoint* from,
                    std::optional<LabelId> taken = {});

}  // namespace vmroam
