#include "agent/mobility/fast_forward.hpp"

#include "common/log.hpp"

namespace vmroam {

FastForward::FastForward(Loop& loop, Catalog& catalog, Store& store, Replication& replication, Runs& runs,
                         Handover& handover)
    : loop_(loop),
      catalog_(catalog),
      store_(store),
      replication_(replication),
      runs_(runs),
      handover_(handover),
      timer_(loop_, [this] {
        for (const VmRecord* record : catalog_.vms()) {
          const std::optional<LabelId> branch = branch_ahead(record->id);
          if (!branch || record->term.primary != catalog_.self()) continue;
          timer_.after(1s);
          attempt_now(record->id);
        }
      }) {
  catalog_.changed.connect(
      [this](const RecordKey& key, MachineId) { key.kind == RecordKey::Kind::vm ? timer_.soon() : timer_.after(1s); });
  // The branch may come to light only as the VM is handed to us.
  handover.is_about_to_change = [this](VmId vm) {
    if (is_imminent(vm)) attempt_now(vm);
    return is_imminent(vm);
  };
}

bool FastForward::is_imminent(VmId vm) const {
  const std::optional<LabelId> branch = branch_ahead(vm);
  return branch && !runs_.is_in_use(vm) && !catalog_.is_cache(catalog_.self()) &&
         store_.absent({vm, store_.pinned(vm, label_pin(*branch))}, kEverywhere, 1).empty();
}

std::optional<LabelId> FastForward::branch_ahead(VmId vm) const {
  const VmRecord* record = catalog_.vm(vm);
  if (record == nullptr) return std::nullopt;
  std::optional<LabelId> found;
  for (const auto& [id, label] : record->labels) {
    if (!label.is_branch || label.deleted) continue;
    const Replica& replica = replication_.at(vm).replica;
    const CheckpointId latest = mark_of(replica.latest().checkpoint()).id;
    const CheckpointPtr tip = store_.pinned(vm, label_pin(id));
    if (mark_of(tip).id != label.mark.id || tip->id == latest || !tip->descends_from(latest)) continue;
    // With work on two other sides, the choice is the user's.
    if (found || !replica.is_current() || store_.is_dirty(vm)) return std::nullopt;
    found = id;
  }
  return found;
}

void FastForward::attempt_now(VmId vm) {
  Catalog& catalog = catalog_;
  const std::optional<LabelId> branch = branch_ahead(vm);
  if (!branch || catalog.vm(vm)->term.primary != catalog.self() || runs_.is_in_use(vm) || handover_.is_giving(vm))
    return;
  Replica& replica = replication_.at(vm).replica;
  const CheckpointPtr tip = store_.pinned(vm, label_pin(*branch));
  if (!replica.is_published() || !catalog.holders(vm, *branch).contains(catalog.self())) return;
  runs_.vacate(vm);
  replica.close_head();
  if (branch_ahead(vm) != branch) return;  // a client has just written, and gone

  catalog.update(vm, [&](VmRecord& record) {
    const bool was_reserved = record.is_reserved();
    record.term = {{record.term.rank.takeovers + 1, catalog.self(), 0}, catalog.self(), record.term.rank, tip->id};
    record.set_reserved(was_reserved);
  });
  log::info("{} goes on from the work that a takeover had passed over, since that takeover wrote nothing",
            catalog.name_of(vm));
  replica.adopt(tip);
  replica.checkpoint([&catalog, &replica, vm, id = *branch, tip](const Outcome& error, const Mark&) {
    if (error || catalog.vm(vm) == nullptr || !replica.durable_latest()->descends_from(tip->id)) return;
    attempt([&] {
      catalog.update(vm, [&](VmRecord& record) {
        if (Label& label = record.labels.at(id); label.mark.id == tip->id) label.deleted = label.absorbed = true;
      });
    });
  });
}

}  // namespace vmroam
