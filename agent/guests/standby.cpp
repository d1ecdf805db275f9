#include "agent/guests/standby.hpp"

#include "agent/guests/firmware.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/log.hpp"

namespace vmroam {

void Standby::refresh() {
  Core& core = host_.core;
  std::map<VmId, CheckpointPtr> vms;
  size_t fleet_size = 0;
  host_.loop.call([&] {
    for (const VmRecord* record : core.catalog.vms()) vms[record->id] = core.store.pinned(record->id, kLatestPin);
    for (const Member* machine : core.catalog.machines()) fleet_size += machine->host ? 1 : 0;
  });

  std::unique_lock lock(mutex_);
  const bool some_gone = std::erase_if(defined_, [&](const auto& entry) { return !vms.contains(entry.first); }) != 0;
  if (swept_uri_ != host_.hypervisor.uri()) defined_.clear();
  if (some_gone || swept_uri_ != host_.hypervisor.uri()) {
    swept_uri_.reset();
    lock.unlock();
    host_.abilities();
    for (const DomainTag& tag : host_.hypervisor.defined()) {
      if (!vms.contains(tag.vm)) host_.hypervisor.undefine(tag.vm);
    }
    if (some_gone) host_.pages.clear();  // it may hold the deleted guest's secrets
    lock.lock();
    swept_uri_ = host_.hypervisor.uri();
  }
  const std::map<VmId, Defined> known = defined_;
  lock.unlock();

  for (const auto& [vm, latest] : vms) {
    const auto found = known.find(vm);
    if (!latest || (found != known.end() && !found->second.group.empty() &&
                    found->second.definition == latest->layout().definition && found->second.fleet_size == fleet_size))
      continue;
    const std::unique_lock only_us(host_.mutex_of(vm), std::try_to_lock);
    if (!only_us) continue;
    host_.abilities();  // if libvirt is away, that is no fault of the definition
    const std::string& definition = latest->layout().definition;
    if (const Outcome error = attempt([&, id = vm] { define(id, definition, fleet_size); })) {
      log::warning("{} cannot be listed in libvirt here: {}", host_.name_of(vm), error->what());
      const std::lock_guard relock(mutex_);
      defined_[vm] = {"refused", definition, fleet_size, false};
    }
  }
}

void Standby::define(VmId vm, const std::string& definition, size_t fleet_size) {
  const std::string group = host_.loop.call([&] { return new_export_group(host_.core.replication.services(), vm); });
  const Domain domain = host_.domain_for(vm, group, definition, Host::Start::boot);
  host_.hypervisor.define(domain.xml);
  const std::lock_guard lock(mutex_);
  defined_[vm] = {group, definition, fleet_size, domain.has_tpm};
}

void Standby::try_definition(VmId vm, const std::string& definition) {
  if (attempt([&] { host_.abilities(); })) return;  // a machine with no libvirt cannot tell
  const std::lock_guard only_us(host_.mutex_of(vm));
  define(vm, definition, 0);
}

void Standby::admit(VmId vm, const std::string& group) {
  if (const std::optional<Run> run = host_.run_of(vm); run && run->group == group && run->kind == RunKind::guest)
    return;
  Core& core = host_.core;
  const std::string name = host_.name_of(host_.record_of(vm).id);
  const std::unique_lock only_us(host_.mutex_of(vm), 2s);
  const Defined defined = [&] {
    const std::lock_guard lock(mutex_);
    return defined_.contains(vm) ? defined_[vm] : Defined();
  }();
  if (!only_us) fail(Failure::in_use, "vmroam is busy with {}. Try again in a moment.", name);
  if (defined.group != group) {
    fail(
        "this is not the current domain of {0}. If it has a managed save, that belongs to an older disk: remove it "
        "with 'virsh managedsave-remove'. Otherwise try again, or run 'vmctl resume {0}'.",
        name);
  }
  CheckpointPtr checkpoint;
  host_.acquire(vm, {}, [&] {
    core.runs.vacate(vm);
    checkpoint = core.store.pinned(vm, kLatestPin);
    if (has_saved_memory(checkpoint->layout()))
      fail("{0} is suspended, and a boot would lose its open windows. Run 'vmctl resume {0}'.", name);
    if (checkpoint->layout().definition != defined.definition)
      fail("the definition of {} has just changed. Start it again.", name);
    const std::lock_guard lock(mutex_);
    defined_[vm].group.clear();
    core.runs.begin(vm, RunKind::guest, group);
  });
  Firmware(host_, vm).prepare(checkpoint, defined.has_tpm);
}

}  // namespace vmroam
