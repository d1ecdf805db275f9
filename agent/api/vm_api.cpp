#include "agent/api/vm_api.hpp"

#include "agent/api/block_api.hpp"
#include "agent/api/fleet_api.hpp"
#include "agent/api/vault_api.hpp"
#include "agent/core.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kBriefAmendTimeout = 5s;

void require_room_in(const Catalog& catalog, const std::string& name) {
  catalog.require_free_name(name);
  if (catalog.vms().size() >= kMaxVms) fail("the fleet has {} VMs, which is the limit. Delete one first.", kMaxVms);
}

wire::Message amend_message(VmId vm, const wire::Amend& change) {
  wire::Message message;
  *message.mutable_amend() = change;
  message.mutable_amend()->set_vm(number(vm));
  return message;
}

}  // namespace

std::vector<VmId> VmApi::ids() const {
  std::vector<VmId> all;
  loop_.call([&] {
    for (const VmRecord* record : core_.catalog.vms()) all.push_back(record->id);
  });
  return all;
}

VmId VmApi::find(const std::string& name) const {
  return loop_.call([&] {
    for (const VmRecord* record : core_.catalog.vms()) {
      if (core_.catalog.name_of(record->id) == name) return record->id;
    }
    return VmId::none;
  });
}

std::string VmApi::name_of(VmId vm) const {
  return loop_.call([&] { return core_.catalog.name_of(vm); });
}

std::optional<std::string> VmApi::last_name_of(VmId vm) const {
  return loop_.call(
      [&] { return core_.catalog.was_deleted(vm) ? std::optional(core_.catalog.last_name_of(vm)) : std::nullopt; });
}

VmRecord VmApi::record_of(VmId vm) const {
  return loop_.call([&] {
    const VmRecord* record = core_.catalog.vm(vm);
    if (record == nullptr) fail("the VM has been deleted.");
    return *record;
  });
}

void VmApi::require_free_name(const std::string& name) const {
  loop_.call([&] { core_.catalog.require_free_name(name); });
}

void VmApi::require_room_for(const std::string& name) const {
  loop_.call([&] { require_room_in(core_.catalog, name); });
}

void VmApi::introduce(VmId vm, const std::string& name, const std::map<LabelId, Label>& labels) const {
  loop_.call([&] {
    require_room_in(core_.catalog, name);
    core_.replication.introduce(vm, name, labels);
  });
}

void VmApi::rename(VmId vm, const std::string& name) const {
  loop_.call([&] { core_.catalog.rename(vm, name); });
}

void VmApi::set_peer_protection(VmId vm, bool on) const {
  loop_.call([&] {
    core_.catalog.update(vm, [&](VmRecord& record) {
      record.settings = {core_.catalog.stamp_after(record.settings.stamp), on};
    });
  });
}

void VmApi::restore_settings(VmId vm, const VmSettings& settings) const {
  loop_.call([&] { core_.catalog.update(vm, [&](VmRecord& record) { record.settings = settings; }); });
}

void VmApi::ask_primary(VmId vm, const wire::Message& message, Duration timeout, Reporter& reporter) const {
  const MachineId primary = record_of(vm).term.primary;
  const wire::Message reply = sibling<FleetApi>().request(primary, message, reporter, timeout);
  loop_.call([&] { core_.catalog.merge(reply.records(), primary); });
}

void VmApi::amend(VmId vm, const wire::Amend& change, Reporter& reporter) const {
  const wire::Message message = amend_message(vm, change);
  sibling<VaultApi>().unpark(vm);
  if (record_of(vm).term.primary != core_.catalog.self()) {
    ask_primary(vm, message, BlockApi::kCheckpointTimeout, reporter);
  } else {
    complete([&](const auto& done) { core_.amendments.apply(message.amend(), done); });
  }
  sibling<BlockApi>().await_newest_map(vm, reporter);
  sibling<FleetApi>().spread_changes(reporter, vm);
}

void VmApi::amend_briefly(VmId vm, const wire::Amend& change) const {
  wire::Message message = amend_message(vm, change);
  const MachineId primary = record_of(vm).term.primary;
  const CheckpointPtr before = core_.store.pinned(vm, kLatestPin);
  complete([&](const Handover::Done& done) {
    if (primary == core_.catalog.self()) return core_.amendments.apply(message.amend(), done);
    core_.mesh.request(
        primary, message, kBriefAmendTimeout, [&catalog = core_.catalog, primary, done](const Reply& reply) {
          done(reply.error ? reply.error : attempt([&] { catalog.merge(reply.message.records(), primary); }));
        });
  });
  const auto has_arrived = [&] {
    const CheckpointPtr latest = core_.store.pinned(vm, kLatestPin);
    return !latest || !before || latest->layout().definition != before->layout().definition;
  };
  loop_.wait_until(has_arrived, loop_.now() + kBriefAmendTimeout);
}

void VmApi::erase(VmId vm, WallTime kept_until, bool force) const {
  const auto mark_deleted = [&] {
    core_.runs.vacate(vm);
    if (core_.catalog.vm(vm) == nullptr) return;
    core_.catalog.update(vm, [&](VmRecord& record) {
      record.deleted = true;
      record.kept_until = kept_until;
    });
  };
  const Term term = record_of(vm).term;
  if (term.store_lost || (force && !sibling<FleetApi>().is_in_reach(term.primary))) return loop_.call(mark_deleted);
  acquire(vm, {Handover::Blocks::may_be_anywhere}, mark_deleted);
}

bool VmApi::has_room_in_trash() const {
  return loop_.call([&] { return core_.trash.has_room(); });
}

std::vector<VmRecord> VmApi::in_trash() const {
  std::vector<VmRecord> records;
  loop_.call([&] {
    for (const VmRecord* record : core_.trash.contents()) records.push_back(*record);
  });
  return records;
}

std::vector<VmRecord> VmApi::deleted_as(const std::string& name) const {
  std::vector<VmRecord> records;
  loop_.call([&] {
    for (const VmRecord* record : core_.catalog.deleted_vms()) {
      if (record->name == name && loop_.wall_time() < record->kept_until) records.push_back(*record);
    }
  });
  return records;
}

void VmApi::purge(VmId vm) const {
  loop_.call([&] { core_.trash.purge(vm); });
}

}  // namespace vmroam
