#include "agent/mobility/views.hpp"

namespace vmroam {
namespace {

const std::string kViewPin = "view/";
const std::string kReadingPin = "reading/";
const std::string kBasePin = "base";

std::vector<CheckpointId> viewed(const Pins& pins) {
  std::set<CheckpointId> ids;
  for (const auto& [name, checkpoint] : pins) {
    if (name.starts_with(kViewPin) || name.starts_with(kReadingPin) || name == kBasePin) ids.insert(checkpoint->id);
  }
  return {ids.begin(), ids.end()};
}

}  // namespace

Views::Views(Replication& replication, nbd::Exports& exports)
    : replication_(replication), services_(replication.services()), exports_(exports) {
  for (const VmRecord* record : services_.catalog.vms()) {
    for (const auto& [name, checkpoint] : services_.store.pins(record->id)) {
      if (name.starts_with(kViewPin)) serve(record->id, name.substr(kViewPin.size()), checkpoint);
      if (name.starts_with(kReadingPin)) attempt([&, pin = name] { services_.store.pin(record->id, pin, nullptr); });
    }
    announce(record->id);
  }
  replication.changed.connect([this](VmId vm) {
    const CheckpointPtr base = services_.store.pinned(vm, kBasePin);
    const VmRecord* record = services_.catalog.vm(vm);
    if (!base || record == nullptr || record->term.rank.same_reign(base->manifest->term)) return;
    // A cache has only to wait for some full replica.
    const bool is_cache = services_.catalog.is_cache(services_.catalog.self());
    const bool safe = std::ranges::any_of(services_.catalog.reports(vm), [&](const Report* report) {
      return (is_cache ? report->complete.term.same_reign(record->term.rank)
                       : report->machine == services_.catalog.self()) &&
             report->complete.belongs_to(record->term);
    });
    if (safe) attempt([&] { release(vm, kBasePin); });
  });
  services_.catalog.changed.connect([this](const RecordKey& key, MachineId) {
    if (key.kind != RecordKey::Kind::vm || !services_.catalog.was_deleted(key.vm)) return;
    for (const std::string& group : groups(key.vm)) exports_.remove(group);
    groups_.erase(key.vm);
  });
}

void Views::announce(VmId vm) {
  if (ReplicatedVm* replicated = replication_.find(vm))
    replicated->replica.announce(&Report::views, viewed(services_.store.pins(vm)));
}

void Views::make_room(VmId vm) {
  replication_.at(vm);
  for (const std::string& group : groups(vm)) {
    if (viewed(services_.store.pins(vm)).size() >= kMaxViews && !exports_.is_used(group)) detach(vm, group);
  }
  if (viewed(services_.store.pins(vm)).size() >= kMaxViews) {
    fail("{} checkpoints of this VM are being read here, which is the limit. Close some of their clients.", kMaxViews);
  }
}

std::string Views::hold(VmId vm, const CheckpointPtr& checkpoint) {
  make_room(vm);
  std::string name = fmt::format("{}{:x}", kReadingPin, services_.loop.random());
  services_.store.pin(vm, name, checkpoint);
  announce(vm);
  return name;
}

void Views::hold_as_base(VmId vm, const CheckpointPtr& checkpoint) {
  make_room(vm);
  services_.store.pin(vm, kBasePin, checkpoint);
  announce(vm);
}

void Views::release(VmId vm, const std::string& hold) {
  services_.store.pin(vm, hold, nullptr);
  announce(vm);
}

std::string Views::attach(VmId vm, const CheckpointPtr& checkpoint) {
  for (const std::string& group : groups(vm)) {
    if (mark_of(services_.store.pinned(vm, kViewPin + group)).id == checkpoint->id) return group;
  }
  make_room(vm);
  std::string group = new_export_group(services_, vm);
  services_.store.pin(vm, kViewPin + group, checkpoint);
  serve(vm, group, checkpoint);
  announce(vm);
  return group;
}

void Views::serve(VmId vm, const std::string& group, const CheckpointPtr& checkpoint) {
  groups_[vm].push_back(group);
  for (const Volume& volume : checkpoint->layout().volumes) {
    if (volume.kind != VolumeKind::disk) continue;
    exports_.add(group, export_name(group, volume.name),
                 std::make_shared<VmDisk>(replication_, View{vm, checkpoint}, volume, nullptr));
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
