#include "agent/mobility/runs.hpp"

#include "agent/memory/saved_memory.hpp"
#include "agent/mobility/arriving_disk.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/values.pb.h"

namespace vmroam {
namespace {

Run decode_run(const wire::Run& stored) {
  if (stored.phase() > static_cast<uint32_t>(Phase::relinking))
    fail("a VM's run was recorded by a newer vmroam. Upgrade it on this machine.");
  return {stored.guest() ? RunKind::guest : RunKind::attached,
          stored.group(),
          {static_cast<Phase>(stored.phase()), stored.was_running(), MachineId{stored.peer()}, stored.switch_id(),
           decode(stored.from())},
          {},
          {},
          decode(stored.term()),
          stored.ends_with_agent()};
}

// Whether the head is for it to open without anyone's further word.
bool owns_head(const Transition& transition, const Term& term) {
  if (transition.phase == Phase::leaving) return term.rank == transition.from;
  return transition.phase != Phase::arriving && transition.phase != Phase::asking;
}

// False once this machine has gone on to follow a newer history.
bool wrote_last(const Run& run, const CheckpointPtr& latest, const Term& term) {
  // Within a term chain a later term is ordinary, so only what was cut under the run's own shows that it is this run's.
  return latest &&
         (term.rank.same_chain(run.term) ? latest->manifest->term == run.term : latest->manifest->term <= run.term);
}

TermRank rank_of(const Catalog& catalog, VmId vm) {
  if (catalog.vm(vm) == nullptr) fail("the VM has been deleted.");
  return catalog.vm(vm)->term.rank;
}

}  // namespace

std::string new_export_group(Loop& loop, const Catalog& catalog, VmId vm) {
  return fmt::format("{}-{:016x}", catalog.name_of(vm), loop.random());
}

std::string export_name(const std::string& group, const std::string& disk) { return group + "-" + disk; }

Runs::Runs(Loop& loop, RecordDatabase& database, Catalog& catalog, Store& store, Replication& replication,
           nbd::Exports& exports)
    : loop_(loop),
      database_(database),
      catalog_(catalog),
      store_(store),
      replication_(replication),
      exports_(exports),
      timer_(loop_, [this] {
        for (const VmId vm : std::set(ending_)) attempt([&] { end(vm); });
      }) {
  std::map<VmId, Run> left;
  for (Query rows = database_.query("SELECT vm, record FROM runs"); rows.next();) {
    left[VmId{rows.number(0)}] = decode_run(parse<wire::Run>(rows.bytes(1), database_.path()));
  }
  for (auto& [vm, run] : left) {
    const VmRecord* record = catalog_.vm(vm);
    if (record != nullptr && !owns_head(run.transition, record->term)) {
      announce(vm, runs_[vm] = run);
    } else if (record != nullptr &&
               (may_write(vm, run) || (run.kind == RunKind::guest && !record->term.store_lost &&
                                       wrote_last(run, store_.pinned(vm, kLatestPin), record->term)))) {
      serve(vm, runs_[vm] = run);
      if (run.ends_with_agent) attempt([this, id = vm] { end(id); });
    } else {
      forget(vm);
    }
  }
  catalog_.changed.connect([this](const RecordKey& key, MachineId) {
    if (key.machine != catalog_.self() && find(key.vm) != nullptr)
      loop_.post([this, vm = key.vm] { end_overruled(vm); });
  });
}

// A guest has memory to save first.
void Runs::end_overruled(VmId vm) {
  const Run* run = find(vm);
  if (run != nullptr && run->kind == RunKind::attached && replication_.at(vm).replica.is_overruled()) end(vm);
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

Activity Runs::activity_on(MachineId machine, VmId vm) const {
  if (machine == catalog_.self())
    return find(vm) != nullptr ? replication_.at(vm).replica.report().activity : Activity::stopped;
  const Report* report = catalog_.report(vm, machine);
  return report != nullptr ? report->activity : Activity::stopped;
}

void Runs::save(VmId vm, const Run& run) {
  wire::Run stored;
  stored.set_guest(run.kind == RunKind::guest);
  stored.set_group(run.group);
  stored.set_ends_with_agent(run.ends_with_agent);
  stored.set_phase(static_cast<uint32_t>(run.transition.phase));
  stored.set_was_running(run.transition.was_running);
  stored.set_peer(number(run.transition.peer));
  stored.set_switch_id(run.transition.switch_id);
  encode(run.transition.from, stored.mutable_from());
  encode(run.term, stored.mutable_term());
  database_.transaction(Database::Commit::durable, [&] {
    database_.execute("INSERT OR REPLACE INTO runs VALUES (?, ?)", number(vm), stored.SerializeAsString());
  });
}

void Runs::forget(VmId vm) {
  database_.transaction(Database::Commit::durable,
                        [&] { database_.execute("DELETE FROM runs WHERE vm = ?", number(vm)); });
  runs_.erase(vm);
}

Run& Runs::add(VmId vm, Run run) {
  invariant(find(vm) == nullptr, "a VM has one run at a time");
  if (run.group.empty()) run.group = new_export_group(loop_, catalog_, vm);
  run.term = rank_of(catalog_, vm);
  save(vm, run);
  ending_.erase(vm);
  return runs_[vm] = std::move(run);
}

const Run& Runs::begin(VmId vm, RunKind kind, std::string group) {
  return add_and_serve(vm, {kind, std::move(group), {}, {}, {}});
}

const Run& Runs::begin_own(VmId vm) { return add_and_serve(vm, {RunKind::attached, "", {}, {}, {}, {}, true}); }

const Run& Runs::add_and_serve(VmId vm, Run wanted) {
  invariant(catalog_.vm(vm) == nullptr || is_current_primary(vm), "only a current primary begins a run");
  Run& run = add(vm, std::move(wanted));
  try {
    serve(vm, run);
  } catch (const Error&) {
    end(vm);
    throw;
  }
  replication_.at(vm).puller.prefetch(true);
  return run;
}

const Run& Runs::begin_arrival(VmId vm, const Transition& transition, const CheckpointPtr& checkpoint) {
  Run& run = add(vm, {RunKind::guest, "", transition, {}, {}});
  for (const Volume& volume : checkpoint->layout().volumes) {
    if (volume.kind != VolumeKind::disk) continue;
    const auto disk = std::make_shared<ArrivingDisk>(
        std::make_shared<VmDisk>(loop_, store_, replication_, View{vm, checkpoint}, volume, nullptr));
    exports_.add(run.group, export_name(run.group, volume.name), run.arriving_disks[volume.name] = disk);
  }
  announce(vm, run);
  return run;
}

void Runs::give_head(VmId vm, Phase phase) {
  if (Run& run = runs_.at(vm); run.transition.phase != phase && is_current_primary(vm))
    run.term = rank_of(catalog_, vm);
  set_phase(vm, phase);
  if (Run& run = runs_.at(vm); run.disks.empty()) serve(vm, run);
}

// Into the main history. A guest that may not goes on only until it has been saved to a branch.
bool Runs::may_write(VmId vm, const Run& run) const {
  return rank_of(catalog_, vm).same_chain(run.term) && is_current_primary(vm);
}

bool Runs::is_current_primary(VmId vm) const {
  const VmRecord* record = catalog_.vm(vm);
  return record != nullptr && record->term.primary == catalog_.self() && replication_.at(vm).replica.is_current();
}

void Runs::serve(VmId vm, Run& run) {
  ReplicatedVm& replicated = replication_.at(vm);
  // An earlier run's head is still open if there was no room to close it.
  replicated.replica.close_head();
  may_write(vm, run) ? replicated.replica.open_head() : replicated.replica.reopen_head(run.term);
  // In the log this comes before any write, so no checkpoint has memory with a disk that it does not belong to.
  const Layout& layout = replicated.replica.latest().checkpoint()->layout();
  if (run.transition.phase != Phase::saving) store_.change_layout(vm, remove_memory);

  const std::shared_ptr<RunUsage> usage = replicated.usage.begin_run(run.transition.phase == Phase::settled);
  for (const Volume& volume : layout.volumes) {
    if (volume.kind != VolumeKind::disk) continue;
    const auto& disk =
        run.disks.emplace_back(std::make_shared<VmDisk>(loop_, store_, replication_, View{vm, nullptr}, volume, usage));
    if (run.arriving_disks.contains(volume.name)) run.arriving_disks[volume.name]->become(disk);
    exports_.add(run.group, export_name(run.group, volume.name), disk);
  }
  replicated.puller.prefetch(false);
  announce(vm, run);
}

void Runs::set_transition(VmId vm, const Transition& transition) {
  const auto found = runs_.find(vm);
  if (found == runs_.end()) fail("the guest has gone.");
  Run changed = found->second;
  changed.transition = transition;
  save(vm, changed);
  announce(vm, found->second = changed);
}

void Runs::set_phase(VmId vm, Phase phase) {
  Transition transition = find(vm) != nullptr ? find(vm)->transition : Transition();
  transition.phase = phase;
  set_transition(vm, transition);
}

void Runs::announce(VmId vm, const Run& run) {
  const Phase phase = run.transition.phase;
  if (run.kind == RunKind::attached) return set_activity(vm, Activity::attached);
  if (phase == Phase::leaving || phase == Phase::arriving || phase == Phase::asking)
    return set_activity(vm, Activity::moving);
  const bool paused = phase == Phase::saving || (phase != Phase::settled && !run.transition.was_running);
  const Activity last = replication_.at(vm).replica.report().activity;
  if (phase != Phase::settled || last != Activity::paused)
    set_activity(vm, paused ? Activity::paused : Activity::running);
}

void Runs::set_activity(VmId vm, Activity activity) {
  if (ReplicatedVm* replicated = replication_.find(vm)) replicated->replica.announce(&Report::activity, activity);
}

void Runs::cut_off(VmId vm) {
  const auto found = runs_.find(vm);
  if (found == runs_.end()) return;
  exports_.remove(found->second.group);
  for (const std::shared_ptr<VmDisk>& disk : std::exchange(found->second.disks, {})) disk->close();
  found->second.arriving_disks.clear();
  if (ReplicatedVm* replicated = replication_.find(vm)) replicated->usage.end_run();
}

void Runs::end(VmId vm) {
  if (find(vm) == nullptr && !ending_.contains(vm)) return;
  ending_.insert(vm);
  timer_.after(1s);
  cut_off(vm);
  if (find(vm) != nullptr) forget(vm);
  replication_.clean_up_soon();
  ReplicatedVm* replicated = replication_.find(vm);
  if (replicated != nullptr) replicated->replica.close_head();
  ending_.erase(vm);
  if (replicated == nullptr) return;
  // Only with its last checkpoint does "stopped" tell peers that they have heard everything.
  replicated->replica.checkpoint([this, vm](const Outcome&, const Mark&) {
    if (find(vm) == nullptr) set_activity(vm, Activity::stopped);
  });
}

void Runs::vacate(VmId vm, uint64_t switch_id) {
  const Run* run = find(vm);
  const std::string name = catalog_.name_of(vm);
  const std::string here = catalog_.name_of(catalog_.self());
  if (switch_id != 0) {
    if (run == nullptr || run->transition.phase != Phase::leaving || run->transition.switch_id != switch_id)
      fail(Failure::in_use, "{} has called the move off.", here);
    return cut_off(vm);
  }
  if (run == nullptr) return;
  if (run->kind == RunKind::guest)
    fail(Failure::in_use, "{} is running on {}. Stop it first: vmctl stop {}", name, here, name);
  if (!exports_.remove_if_unused(run->group)) {
    fail(Failure::in_use,
         "{} is attached on {}, and a client is connected. Close that client, or run 'vmctl detach {} --force' there.",
         name, here, name);
  }
  end(vm);
}

void Runs::change_layout(VmId vm, const std::function<void(Layout&)>& change) {
  const Run* run = find(vm);
  if (run != nullptr &&
      (run->disks.empty() || run->transition.phase == Phase::leaving || run->transition.phase == Phase::saving)) {
    fail(Failure::in_use, "{} is moving or being saved. Try again in a moment.", catalog_.name_of(vm));
  }
  Replica& replica = replication_.at(vm).replica;
  if (run != nullptr) return store_.change_layout(vm, change);
  replica.close_head();
  replica.open_head();
  const Outcome error = attempt([&] { store_.change_layout(vm, change); });
  ending_.insert(vm);
  end(vm);
  if (error) throw Error(*error);
}

}  // namespace vmroam
