#include "agent/mobility/runs.hpp"

namespace vmroam {

std::string new_export_group(const Services& services, VmId vm) {
  return fmt::format("{}-{:016x}", services.catalog.name_of(vm), services.loop.random());
}

std::string export_name(const std::string& group, const std::string& disk) { return group + "-" + disk; }

Runs::Runs(Replication& replication, nbd::Exports& exports)
    : replication_(replication), services_(replication.services()), exports_(exports) {
  std::vector<std::tuple<VmId, RunKind, std::string>> left;
  for (Query rows = services_.database.query("SELECT vm, kind, name FROM runs"); rows.next();) {
    left.emplace_back(VmId{rows.number(0)}, rows.number(1) == 0 ? RunKind::attached : RunKind::guest, rows.bytes(2));
  }
  for (const auto& [vm, kind, group] : left) {
    const VmRecord* record = services_.catalog.vm(vm);
    if (record != nullptr && record->term.primary == services_.catalog.self() &&
        replication.at(vm).replica.is_current()) {
      serve(vm, kind, group);
    } else {
      forget(vm);
    }
  }
}

const Run* Runs::find(VmId vm) const {
  const auto found = runs_.find(vm);
  return found == runs_.end() ? nullptr : &found->second;
}

std::vector<VmId> Runs::vms(RunKind kind) const {
  std::vector<VmId> ids;
  for (const auto& [vm, run] : runs_) {
    if (run.kind == kind) ids.push_back(vm);
  }
  return ids;
}

bool Runs::is_in_use(VmId vm) const {
  const Run* run = find(vm);
  return run != nullptr && (run->kind == RunKind::guest || exports_.is_used(run->group));
}

const Run& Runs::begin(VmId vm, RunKind kind) {
  invariant(find(vm) == nullptr, "a VM has one run at a time");
  const std::string group = new_export_group(services_, vm);
  services_.database.transaction(Database::Commit::durable, [&] {
    services_.database.execute("INSERT OR REPLACE INTO runs VALUES (?, ?, ?)", number(vm), static_cast<uint32_t>(kind),
                               group);
  });
  try {
    return serve(vm, kind, group);
  } catch (const Error&) {
    forget(vm);
    throw;
  }
}

const Run& Runs::serve(VmId vm, RunKind kind, const std::string& group) {
  ReplicatedVm& replicated = replication_.at(vm);
  // An earlier run's head is still open if there was no room to close it.
  replicated.replica.close_head();
  replicated.replica.open_head();
  Run& run = runs_[vm] = {kind, group, {}};
  const std::shared_ptr<RunUsage> usage = replicated.usage.begin_run();
  for (const Volume& volume : replicated.replica.latest().checkpoint()->layout().volumes) {
    if (volume.kind != VolumeKind::disk) continue;
    run.disks.push_back(std::make_shared<VmDisk>(replication_, View{vm, nullptr}, volume, usage));
    exports_.add(group, export_name(group, volume.name), run.disks.back());
  }
  replicated.puller.prefetch(true);
  set_activity(vm, kind == RunKind::guest ? Activity::running : Activity::attached);
  return run;
}

void Runs::forget(VmId vm) {
  services_.database.transaction(Database::Commit::durable,
                                 [&] { services_.database.execute("DELETE FROM runs WHERE vm = ?", number(vm)); });
}

void Runs::cut_off(VmId vm) {
  const Run* run = find(vm);
  if (run == nullptr) return;
  exports_.remove(run->group);
  for (const std::shared_ptr<VmDisk>& disk : run->disks) disk->close();
}

void Runs::end(VmId vm) {
  if (find(vm) == nullptr) return;
  cut_off(vm);
  forget(vm);
  runs_.erase(vm);

  ReplicatedVm& replicated = replication_.at(vm);
  replicated.usage.end_run();
  replication_.tidy();
  replicated.replica.close_head();
  // Only with its last checkpoint does "stopped" tell peers that they have heard everything.
  replicated.replica.checkpoint([this, vm](const Outcome&, const Mark&) {
    if (find(vm) == nullptr) set_activity(vm, Activity::stopped);
  });
}

void Runs::vacate(VmId vm) {
  const Run* run = find(vm);
  if (run == nullptr) return;
  const std::string name = services_.catalog.name_of(vm);
  const std::string here = services_.catalog.name_of(services_.catalog.self());
  if (run->kind == RunKind::guest)
    fail(Failure::in_use, "{} is running on {}. Stop it first: vmctl stop {}", name, here, name);
  if (!exports_.remove_if_unused(run->group)) {
    fail(Failure::in_use,
         "{} is attached on {}, and a client is connected. Close that client, or run 'vmctl detach {} --force' there.",
         name, here, name);
  }
  end(vm);
}

void Runs::set_activity(VmId vm, Activity activity) {
  replication_.at(vm).replica.announce(&Report::activity, activity);
}

}  // namespace vmroam
