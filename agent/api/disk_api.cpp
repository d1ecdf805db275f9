#include "agent/api/disk_api.hpp"

#include "agent/core.hpp"
#include "agent/memory/saved_memory.hpp"

namespace vmroam {
namespace {

// These are called on the loop.

std::string writable_attachment(Core& core, VmId vm) {
  const Run* run = core.runs.find(vm);
  if (run != nullptr && run->ends_with_agent)
    fail(Failure::in_use, "{} is getting a new disk. Try again when that is copied.", core.catalog.name_of(vm));
  const bool is_attached =
      run != nullptr && run->kind == RunKind::attached && !core.replication.at(vm).replica.is_overruled();
  return is_attached ? run->group : "";
}

bool has_attached_run(const Runs& runs, VmId vm) {
  return runs.find(vm) != nullptr && runs.find(vm)->kind == RunKind::attached;
}

void make_way(Core& core, VmId vm, bool may_lose_memory) {
  core.runs.vacate(vm);
  if (!may_lose_memory && has_saved_memory(core.store.pinned(vm, kLatestPin)->layout()))
    fail("{} has just been suspended. Try again.", core.catalog.name_of(vm));
}

void require_definition(const Store& store, VmId vm, const std::string& definition) {
  if (store.pinned(vm, kLatestPin)->layout().definition != definition)
    fail("the definition has been changed meanwhile. Try again.");
}

bool is_run_named(const Runs& runs, VmId vm, const std::string& group) {
  return runs.find(vm) != nullptr && runs.find(vm)->group == group;
}

void require_run_named(const Runs& runs, VmId vm, const std::string& group) {
  if (!is_run_named(runs, vm, group))
    fail(Failure::in_use, "the VM was taken for other work meanwhile, so it has not got the disk. Try again.");
}

}  // namespace

std::string DiskApi::attachment(VmId vm) const {
  return loop_.call([&] { return writable_attachment(core_, vm); });
}

void DiskApi::await_current(VmId vm, Reporter& reporter) const {
  wait(reporter, 1s, [&] { return core_.replication.at(vm).replica.is_current(); });
}

std::string DiskApi::attach(VmId vm, bool may_lose_memory) const {
  std::string group;
  acquire(vm, {}, [&] {
    group = writable_attachment(core_, vm);
    if (!group.empty()) return;
    make_way(core_, vm, may_lose_memory);
    group = core_.runs.begin(vm, RunKind::attached).group;
  });
  return group;
}

std::string DiskApi::attach_read_only(VmId vm, const CheckpointPtr& checkpoint) const {
  return loop_.call([&] { return core_.views.attach(vm, checkpoint); });
}

bool DiskApi::has_clients(VmId vm) const {
  return loop_.call(
      [&] { return (has_attached_run(core_.runs, vm) && core_.runs.is_in_use(vm)) || core_.views.is_in_use(vm); });
}

void DiskApi::detach(VmId vm) const {
  loop_.call([&] {
    core_.views.detach_all(vm);
    if (has_attached_run(core_.runs, vm)) core_.runs.end(vm);
  });
}

void DiskApi::change_layout(VmId vm, const std::string& definition, bool may_lose_memory,
                            const LayoutChange& change) const {
  acquire(vm, {}, [&] {
    make_way(core_, vm, may_lose_memory);
    require_definition(core_.store, vm, definition);
    core_.runs.change_layout(vm, [&](Layout& layout) {
      remove_memory(layout);
      change(layout);
    });
  });
}

void DiskApi::zero(VmId vm, const std::vector<Piece>& pieces, bool may_lose_memory) const {
  acquire(vm, {Handover::Blocks::may_be_anywhere}, [&] {
    make_way(core_, vm, may_lose_memory);
    core_.runs.begin(vm, RunKind::attached);
    const Outcome error = attempt([&] {
      for (const Piece& piece : used_by(core_.store.current(vm)->map, pieces)) core_.store.zero(vm, piece.range);
    });
    core_.runs.end(vm);
    if (error) throw Error(*error);
  });
}

std::string DiskApi::begin_filling(VmId vm, const std::string& definition, bool may_lose_memory) const {
  std::string group;
  acquire(vm, {}, [&] {
    make_way(core_, vm, may_lose_memory);
    require_definition(core_.store, vm, definition);
    group = core_.runs.begin_own(vm).group;
  });
  return group;
}

void DiskApi::require_filling(VmId vm, const std::string& run) const {
  loop_.call([&] { require_run_named(core_.runs, vm, run); });
}

void DiskApi::change_while_filling(VmId vm, const std::string& run, const LayoutChange& change) const {
  loop_.call([&] {
    require_run_named(core_.runs, vm, run);
    core_.runs.change_layout(vm, change);
  });
}

void DiskApi::end_filling(VmId vm, const std::string& run) const {
  loop_.call([&] {
    if (!is_run_named(core_.runs, vm, run)) return;
    attempt([&] { core_.runs.change_layout(vm, remove_memory); });
    core_.runs.end(vm);
  });
}

}  // namespace vmroam
