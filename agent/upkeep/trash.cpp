#include "agent/upkeep/trash.hpp"

namespace vmroam {
namespace {

constexpr Duration kTrashLookGap = 5s;

}  // namespace

Trash::Trash(Replication& replication)
    : replication_(replication), services_(replication.services()), timer_(services_.loop, [this] { step(); }) {
  replication.ended.connect([this] { timer_.soon(); });
  services_.catalog.changed.connect([this](const RecordKey& key, MachineId) {
    if (key.kind == RecordKey::Kind::vm && services_.catalog.was_deleted(key.vm)) timer_.soon();
  });
  timer_.soon();
}

bool Trash::has_room() const {
  return !services_.catalog.is_cache(services_.catalog.self()) &&
         services_.store.free_bytes() >= services_.retention.low_space_bytes;
}

std::vector<const VmRecord*> Trash::contents() const {
  std::vector<const VmRecord*> records = services_.catalog.deleted_vms();
  std::erase_if(records, [&](const VmRecord* record) {
    return services_.loop.wall_time() >= record->kept_until || !services_.store.pinned(record->id, kLatestPin);
  });
  return records;
}

void Trash::purge(VmId vm) {
  for (const VmRecord* record : services_.catalog.deleted_vms()) {
    if (record->id != vm) continue;
    VmRecord purged = *record;
    purged.purged = true;
    return services_.catalog.merge(purged);
  }
}

void Trash::step() {
  const std::vector<const VmRecord*> kept = has_room() ? contents() : std::vector<const VmRecord*>();
  for (const VmId vm : services_.store.vms()) {
    if (!services_.catalog.was_deleted(vm) || replication_.find(vm) != nullptr) continue;
    timer_.after(kTrashLookGap);
    if (std::ranges::count(kept, vm, &VmRecord::id) == 0) services_.store.drop(vm);
  }
  // So that its record shrinks. Only the machine that deleted it does that, lest any one wrong clock could.
  for (const VmRecord* record : services_.catalog.deleted_vms()) {
    if (record->term.primary == services_.catalog.self() && services_.loop.wall_time() >= record->kept_until)
      purge(record->id);
  }
}

}  // namespace vmroam
