// Keeps as a branch whatever the main history does not descend from, whoever wrote it and under whatever term: work
// that a takeover passed over, or the other side of a fork that a restored or copied data folder has made. Call these
// on the loop.
#pragma once

#include "agent/store/store.hpp"
#include "common/fleet/catalog.hpp"

namespace vmroam {

// The pin of the last checkpoint that this machine wrote; see replica.hpp.
inline const std::string kOwnPin = "own";

// The names of labels' pins begin so.
inline const std::string kLabelPins = "label/";

// Returns the name of a label's own pin. Its other pins have that name, a slash and more.
std::string label_pin(LabelId label);
// Pins `tip` under the label's name, until Labels has seen whether the branch grew out of it.
void pin_earlier_tip(Store& store, VmId vm, LabelId label, const CheckpointPtr& tip);
// Returns the label's pinned tips, present or earlier, that only a map can show to be a part of its history.
Pins other_tips(const Pins& pins, LabelId id, const Label& label);
// Moves the label's own pin to `tip`, and keeps what that held as an earlier tip.
void pin_tip(Store& store, VmId vm, LabelId label, const CheckpointPtr& tip);

// Returns whether going on with `main` would lose `checkpoint`, which may be null. The catalog must have the VM.
bool is_left_behind(const Catalog& catalog, const Store& store, VmId vm, const CheckpointPtr& checkpoint,
                    const Checkpoint& main);

// Makes or extends the branch of `left`, which has parted from `from`, or with no `from` is of an overruled term chain.
// Machines that turn up with parts of the same work arrive at the same branch, in whatever order. `taken` is a branch
// that is known to name another history.
void keep_as_branch(Catalog& catalog, Store& store, VmId vm, const CheckpointPtr& left, const Checkpoint* from,
                    std::optional<LabelId> taken = {});

}  // namespace vmroam
