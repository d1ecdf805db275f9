#include "agent/replication/branches.hpp"

#include "common/hash.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

// After a label's own pin name: a tip that the branch had before, kept until we have all of its new one.
constexpr const char* kEarlierTips = "/earlier";

template <class Value>
LabelId branch_id_for(const Value& value) {
  return static_cast<LabelId>(checksum(memory_of(value)) | 1);
}

// An overruled term chain's is known by that term chain, as releases up to 0.2.0 know it. A fork's is known by its
// first writer.
LabelId branch_id(const Checkpoint& left, const Checkpoint* from) {
  const TermRank& chain = left.manifest->term;
  if (from == nullptr || !chain.same_chain(from->manifest->term))
    return branch_id_for(std::array{chain.takeovers, number(chain.forcer)});
  Writer first = left.id.writer;
  const std::vector<CheckpointId>& lineage = left.manifest->lineage;
  for (auto it = lineage.rbegin(); it != lineage.rend() && !from->may_descend_from(*it); ++it) first = it->writer;
  return branch_id_for(std::array{number(first.machine), first.epoch, uint32_t{1}});
}

}  // namespace

std::string label_pin(LabelId label) { return fmt::format("{}{:016x}", kLabelPins, number(label)); }

void pin_earlier_tip(Store& store, VmId vm, LabelId label, const CheckpointPtr& tip) {
  const Writer& writer = tip->id.writer;
  const std::string name =
      fmt::format("{}{}/{:x}.{:x}", label_pin(label), kEarlierTips, number(writer.machine), writer.epoch);
  if (tip->id.sequence > mark_of(store.pinned(vm, name)).id.sequence) store.pin(vm, name, tip);
}

Pins other_tips(const Pins& pins, LabelId id, const Label& label) {
  const std::string name = label_pin(id);
  Pins tips;
  for (auto pin = pins.lower_bound(name); pin != pins.end() && pin->first.starts_with(name); ++pin) {
    const CheckpointId& tip = pin->second->id;
    if (tip.writer == label.mark.id.writer && tip.sequence <= label.mark.id.sequence) continue;
    if (pin->first == name || pin->first.starts_with(name + kEarlierTips)) tips.insert(*pin);
  }
  return tips;
}

void pin_tip(Store& store, VmId vm, LabelId label, const CheckpointPtr& tip) {
  if (const CheckpointPtr earlier = store.pinned(vm, label_pin(label)); earlier && earlier->id != tip->id)
    pin_earlier_tip(store, vm, label, earlier);
  store.pin(vm, label_pin(label), tip);
}

bool is_left_behind(const Catalog& catalog, const Store& store, VmId vm, const CheckpointPtr& checkpoint,
                    const Checkpoint& main) {
  if (!checkpoint || main.descends_from(checkpoint->id)) return false;
  if (!checkpoint->mark().belongs_to(catalog.vm(vm)->term)) return true;
  if (checkpoint->mark().newer_than(main.mark())) return false;
  // A lineage remembers what each machine has reported. So in doubt, our own work is work that nobody has heard of.
  const bool is_own = store.wrote(checkpoint->id) || checkpoint->id == mark_of(store.pinned(vm, kOwnPin)).id;
  return is_own || !main.may_descend_from(checkpoint->id);
}

void keep_as_branch(Catalog& catalog, Store& store, VmId vm, const CheckpointPtr& left, const Checkpoint* from,
                    std::optional<LabelId> taken) {
  const Mark mark = left->mark();
  LabelId id = branch_id(*left, from);
  const std::string name = fmt::format("{}-{}", catalog.name_of(left->id.writer.machine).substr(0, kMaxNameLength - 11),
                                       mark.term.takeovers + 1);
  catalog.update(vm, [&](VmRecord& record) {
    // Histories that parted under one writer share a series of ids, and only ever move along it.
    for (LabelId each = id; record.labels.contains(each); each = branch_id_for(each)) {
      if (each == taken) id = branch_id_for(each);
    }
    // What the main history once went on from was not given up by the user, and is left behind once more.
    while (record.labels.contains(id) && record.labels.at(id).absorbed) id = branch_id_for(id);
    record.labels[id] = {true, name, mark, false, {}, true};
  });
  const CheckpointPtr tip = store.pinned(vm, label_pin(id));
  if (mark.newer_than(mark_of(tip))) {
    pin_tip(store, vm, id, left);
  } else if (!tip->descends_from(left->id)) {
    pin_earlier_tip(store, vm, id, left);
  }
}

}  // namespace vmroam
