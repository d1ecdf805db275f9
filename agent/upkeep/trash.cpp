#include "agent/upkeep/trash.hpp"

namespace vmroam {
namespace {

constexpr Duration kTrashLookGap = 5s;

}  // namespace

Trash::Trash(Loop& loop, const RetentionLimits& retention, Catalog& catalog, Store& store, Replication& replication)
    : loop_(loop),
      retention_(retention),
      catalog_(catalog),
      store_(store),
      replication_(replication),
      timer_(loop_, [this] { step(); }) {
  replication.ended.connect([this] { timer_.soon(); });
  catalog_.changed.connect([this](const RecordKey& key, MachineId) {
    if (key.kind == RecordKey::Kind::vm && catalog_.was_deleted(key.vm)) timer_.soon();
  });
  timer_.soon();
}

bool Trash::has_room() const {
  return !catalog_.is_cache(catalog_.self()) && store_.free_bytes() >= retention_.low_space_bytes;
}

std::vector<const VmRecord*> Trash::contents() const {
  std::vector<const VmRecord*> records = catalog_.deleted_vms();
  std::erase_if(records, [&](const VmRecord* record) {
    return loop_.wall_time() >= record->kept_until || !store_.pinned(record->id, kLatestPin);
  });
  return records;
}

void Trash::purge(VmId vm) {
  for (const VmRecord* record : catalog_.deleted_vms()) {
    if (record->id != vm) continue;
    VmRecord purged = *record;
    purged.purged = true;
    return catalog_.merge(purged);
  }
}

void Trash::step() {
  const std::vector<const VmRecord*> kept = has_room() ? contents() : std::vector<const VmRecord*>();
  for (const VmId vm : store_.vms()) {
    if (!catalog_.was_deleted(vm) || replication_.find(vm) != nullptr) continue;
    timer_.after(kTrashLookGap);
    if (std::ranges::count(kept, vm, &VmRecord::id) == 0) store_.drop(vm);
  }
  // So that its record shrinks. Only the machine that deleted it does that, lest any one wrong clock could.
  for (const VmRecord* record : catalog_.deleted_vms()) {
    if (record->term.primary == catalog_.self() && loop_.wall_time() >= record->kept_until) purge(record->id);
  }
}

}  // namespace vmroam
