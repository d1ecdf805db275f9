#include "agent/guests/standby.hpp"

#include "agent/guests/firmware.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/log.hpp"

namespace vmroam {

void Standby::refresh() {
  Core& core = host_.core;
  std::map<VmId, CheckpointPtr> vms;
  host_.loop.call([&] {
    for (const VmRecord* record : core.catalog.vms()) vms[record->id] = core.store.pinned(record->id, kLatestPin);
  });
  if (host_.hypervisor.abilities_are_stale()) host_.fresh_abilities();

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

  Inputs inputs{"", host_.others(), host_.hypervisor.ability_changes()};
  for (const auto& [vm, latest] : vms) {
    if (!latest) continue;
    inputs.definition = latest->layout().definition;
    inputs.has_variables = latest->layout().find(kNvramVolume) != nullptr;
    const auto found = known.find(vm);
    if (found != known.end() && !found->second.group.empty() && found->second.inputs == inputs) continue;
    const std::unique_lock only_us(host_.mutex_of(vm), std::try_to_lock);
    if (!only_us) continue;
    host_.abilities();  // if libvirt is away, that is no fault of the definition
    if (const Outcome error = attempt([&, id = vm] { define(id, inputs); })) {
      log::warning("{} cannot be listed in libvirt here: {}", host_.name_of(vm), error->what());
      const std::lock_guard relock(mutex_);
      defined_[vm] = {"refused", inputs, {}};
    }
  }
}

void Standby::define(VmId vm, const Inputs& inputs) {
  const std::string group = host_.loop.call([&] { return new_export_group(host_.core.replication.services(), vm); });
  const Domain domain = host_.domain_for(vm, group, inputs.definition, {.booting = true});
  host_.hypervisor.define(domain.xml);
  const std::lock_guard lock(mutex_);
  defined_[vm] = {group, inputs, domain.firmware};
}

void Standby::try_definition(VmId vm, const std::string& definition) {
  if (attempt([&] { host_.abilities(); })) return;  // a machine with no libvirt cannot tell
  const std::lock_guard only_us(host_.mutex_of(vm));
  define(vm, {definition, {}});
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
    if (checkpoint->layout().definition != defined.inputs.definition ||
        (defined.firmware.uefi &&
         defined.firmware.keeps_variables != (checkpoint->layout().find(kNvramVolume) != nullptr)))
      fail("the definition of {} has just changed. Start it again.", name);
    const std::lock_guard lock(mutex_);
    defined_[vm].group.clear();
    core.runs.begin(vm, RunKind::guest, group);
  });
  Firmware(host_, vm).prepare(checkpoint, defined.firmware);
}

}  // namespace vmroam
