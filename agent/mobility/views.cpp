#include "agent/mobility/views.hpp"

#include "agent/replication/peer_pins.hpp"

namespace vmroam {
namespace {

const std::string kViewPin = "view/";
const std::string kReadingPin = "reading/";
// Past so many takeovers with one machine away, its branch may lack blocks that it never fetched.
constexpr size_t kMaxBases = 16;

// They sort by age.
std::string base_prefix(const TermRank& overruled) {
  return fmt::format("{}{:08x}.{:08x}/", kBasePins, overruled.takeovers, number(overruled.forcer));
}

bool has_all_branches(const Catalog& catalog, const VmRecord& record) {
  const auto has_come_over = [&](const Member* machine) {
    const Report* report = catalog.report(record.id, machine->id);
    return report != nullptr && report->latest.term.same_chain(record.term.rank);
  };
  const auto is_whole = [&](const auto& entry) {
    return entry.second.deleted || !catalog.holders(record.id, entry.first).empty();
  };
  return std::ranges::all_of(catalog.machines(), has_come_over) && std::ranges::all_of(record.labels, is_whole);
}

std::vector<CheckpointId> viewed(const Pins& pins) {
  std::set<CheckpointId> ids;
  for (const auto& [name, checkpoint] : pins) {
    if (name.starts_with(kViewPin) || name.starts_with(kReadingPin) || name.starts_with(kBasePins))
      ids.insert(checkpoint->id);
  }
  return {ids.begin(), ids.end()};
}

}  // namespace

Views::Views(Loop& loop, Catalog& catalog, Store& store, Replication& replication, nbd::Exports& exports)
    : loop_(loop),
      catalog_(catalog),
      store_(store),
      replication_(replication),
      exports_(exports),
      timer_(loop_, [this] {
        for (const VmId vm : std::set(with_bases_)) attempt([&] { release_bases(vm); });
      }) {
  for (const VmRecord* record : catalog_.vms()) {
    for (const auto& [name, checkpoint] : store_.pins(record->id)) {
      if (name.starts_with(kViewPin)) serve(record->id, name.substr(kViewPin.size()), checkpoint);
      if (name.starts_with(kBasePins)) with_bases_.insert(record->id);
      // The second was for a takeover that never began.
      if (name.starts_with(kReadingPin) || name.starts_with(base_prefix(record->term.rank)))
        attempt([&, pin = name] { store_.pin(record->id, pin, nullptr); });
    }
    announce(record->id);
  }
  catalog_.changed.connect([this](const RecordKey& key, MachineId) {
    if (!with_bases_.empty()) timer_.after(1s);
    if (key.kind != RecordKey::Kind::vm || !catalog_.was_deleted(key.vm)) return;
    for (const std::string& group : groups(key.vm)) exports_.remove(group);
    groups_.erase(key.vm);
  });
}

void Views::announce(VmId vm) {
  if (ReplicatedVm* replicated = replication_.find(vm))
    replicated->replica.announce(&Report::views, viewed(store_.pins(vm)));
}

void Views::make_room(VmId vm) {
  replication_.at(vm);
  for (const std::string& group : groups(vm)) {
    if (viewed(store_.pins(vm)).size() >= kMaxViews && !exports_.is_used(group)) detach(vm, group);
  }
  if (viewed(store_.pins(vm)).size() >= kMaxViews) {
    fail("{} checkpoints of this VM are being read here, which is the limit. Close some of their clients.", kMaxViews);
  }
}

std::string Views::pin(VmId vm, const CheckpointPtr& checkpoint) {
  make_room(vm);
  std::string name = fmt::format("{}{:x}", kReadingPin, loop_.random());
  store_.pin(vm, name, checkpoint);
  announce(vm);
  return name;
}

std::string Views::pin_as_base(VmId vm, const CheckpointPtr& checkpoint) {
  make_room(vm);
  const VmRecord* record = catalog_.vm(vm);
  if (record == nullptr) fail("the VM has been deleted.");
  std::string name = fmt::format("{}{:x}", base_prefix(record->term.rank), loop_.random());
  store_.pin(vm, name, checkpoint);
  with_bases_.insert(vm);
  announce(vm);
  return name;
}

void Views::release_bases(VmId vm) {
  const VmRecord* record = catalog_.vm(vm);
  Pins bases = store_.pins(vm);
  std::erase_if(bases, [](const auto& pin) { return !pin.first.starts_with(kBasePins); });
  if (record == nullptr || bases.empty()) return static_cast<void>(with_bases_.erase(vm));
  const size_t kept = has_all_branches(catalog_, *record) ? 0 : kMaxBases;
  const std::string pending = base_prefix(record->term.rank);
  size_t left = bases.size();
  for (const auto& [name, checkpoint] : bases) {
    if (left-- > kept && !name.starts_with(pending)) release(vm, name);
  }
}

void Views::release(VmId vm, const std::string& pin) {
  store_.pin(vm, pin, nullptr);
  announce(vm);
}

std::string Views::attach(VmId vm, const CheckpointPtr& checkpoint) {
  for (const std::string& group : groups(vm)) {
    if (mark_of(store_.pinned(vm, kViewPin + group)).id == checkpoint->id) return group;
  }
  make_room(vm);
  std::string group = new_export_group(loop_, catalog_, vm);
  store_.pin(vm, kViewPin + group, checkpoint);
  serve(vm, group, checkpoint);
  announce(vm);
  return group;
}

void Views::serve(VmId vm, const std::string& group, const CheckpointPtr& checkpoint) {
  groups_[vm].push_back(group);
  for (const Volume& volume : checkpoint->layout().volumes) {
    if (volume.kind != VolumeKind::disk) continue;
    exports_.add(group, export_name(group, volume.name),
                 std::make_shared<VmDisk>(loop_, store_, replication_, View{vm, checkpoint}, volume, nullptr));
  }
}

void Views::detach(VmId vm, const std::string& group) {
  exports_.remove(group);
  std::erase(groups_[vm], group);
  release(vm, kViewPin + group);
}

void Views::detach_all(VmId vm) {
  for (const std::string& group : groups(vm)) detach(vm, group);
}

std::vector<std::string> Views::groups(VmId vm) const {
  const auto found = groups_.find(vm);
  return found == groups_.end() ? std::vector<std::string>() : found->second;
}

bool Views::is_in_use(VmId vm) const {
  return std::ranges::any_of(groups(vm), [&](const std::string& group) { return exports_.is_used(group); });
}

}  // namespace vmroam
