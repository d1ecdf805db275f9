#include "agent/api/vault_api.hpp"

#include "agent/api/block_api.hpp"
#include "agent/api/status_api.hpp"
#include "agent/api/vm_api.hpp"
#include "agent/core.hpp"
#include "common/units.hpp"

namespace vmroam {
namespace {

constexpr Duration kTellingTimeout = 6s;
constexpr Duration kLongestVaultDelivery = 10min;

VaultState state_of(const Catalog& catalog, const VaultLink& link) {
  const vault::Requests& requests = link.requests();
  const LocalVault& local = link.local();
  const StoreAddress& address = link.address();
  VaultState state{.id = link.id(),
                   .name = link.name(),
                   .address = {address.location, address.endpoint, address.region},
                   .settings = link.record().settings,
                   .limit_bytes_per_second = local.limit_bytes_per_second,
                   .is_in_reach = link.is_in_reach(),
                   .is_silent = link.is_silent(),
                   .is_metered = link.is_metered(),
                   .trouble = link.trouble() ? link.trouble()->what() : "",
                   .warnings = link.warnings(),
                   .obstacle_to_parking = obstacle_to_parking(catalog, link),
                   .strangers = {},
                   .last_heard = local.heard != WallTime() ? std::optional(local.heard) : std::nullopt,
                   .size_bytes = local.size_bytes,
                   .held = local.held,
                   .puts = requests.puts,
                   .gets = requests.gets,
                   .lists = requests.lists,
                   .removals = requests.removals,
                   .sent_bytes = requests.sent_bytes,
                   .received_bytes = requests.received_bytes};
  for (const Member* machine : catalog.machines()) {
    if (machine->id != catalog.self() && !link.is_used_by(machine->id)) state.strangers.push_back(machine->name);
  }
  return state;
}

Error about_vault(const VaultLink& link, const Error& error) {
  return {error.failure(), fmt::format("the vault {}: {}", link.name(), link.named(error).what())};
}

}  // namespace

std::vector<VaultState> VaultApi::all() const {
  std::vector<VaultState> states;
  loop_.call([&] {
    for (VaultLink* link : core_.vaults.all()) states.push_back(state_of(core_.catalog, *link));
  });
  return states;
}

MachineId VaultApi::find(const std::string& name) const {
  return loop_.call([&] {
    const auto found = std::ranges::find(core_.vaults.all(), name, &VaultLink::name);
    return found != core_.vaults.all().end() ? (*found)->id() : MachineId::none;
  });
}

Instant VaultApi::refresh(vault::Depth depth) const {
  return loop_.call([&] {
    const Instant asked = loop_.now();
    core_.vaults.refresh(depth);
    return asked;
  });
}

void VaultApi::hear(Reporter& reporter, Duration timeout) const {
  const Instant asked = refresh(vault::Depth::usual);
  wait(reporter, timeout, [&] { return !core_.vaults.are_looking_since(asked); });
}

void VaultApi::tell(Reporter& reporter) const {
  const auto is_told = [&] {
    for (VaultLink* link : core_.vaults.all()) {
      if (link->has_news()) link->tell_all();
    }
    return !core_.vaults.have_news();
  };
  for (const Instant deadline = loop_.now() + kTellingTimeout; !loop_.call(is_told) && loop_.now() < deadline;)
    wait(reporter, 250ms, [&] { return !core_.vaults.have_news(); });
}

bool VaultApi::is_parked(VmId vm) const {
  return loop_.call([&] { return core_.parking.vault_of(vm) != nullptr; });
}

void VaultApi::unpark(VmId vm) const {
  if (is_parked(vm)) acquire(vm, {Handover::Blocks::may_be_anywhere}, [] {});
}

uint64_t VaultApi::sync(VmId vm, MachineId vault, Reporter& reporter) const {
  const Instant began = loop_.now();
  VaultLink& link = *loop_.call([&] { return core_.vaults.find(vault); });
  const Mark goal = sibling<BlockApi>().await_newest_map(vm, reporter);
  const Instant counted = refresh(vault::Depth::counted);
  VaultUploads& uploads = core_.vault_uploads;
  const auto is_there = [&] {
    return link.has_answered_since(counted) && uploads.has_all(link, vm, goal) && !link.has_news();
  };
  const uint64_t total = sibling<StatusApi>().locate(vm).bytes_missing_on(vault);
  for (Instant last_unblocked = loop_.now(); !loop_.call(is_there); wait(reporter, 250ms, is_there)) {
    const VaultUploads::Progress progress = loop_.call([&] {
      if (link.record().removed) fail("the vault has been removed.");
      if (const Outcome error = uploads.failure(link, vm, began)) throw about_vault(link, *error);
      ReplicatedVm& replicated = core_.replication.at(vm);
      // What only another machine has must come here first.
      if (core_.catalog.vm(vm) != nullptr && core_.catalog.vm(vm)->term.primary != core_.catalog.self() &&
          core_.catalog.is_cache(core_.catalog.self()))
        fail("this machine is a cache, and has not all of the VM. Run that on the machine that has it.");
      replicated.puller.pull_now(goal);
      const Outcome obstacle = core_.replication.out_of_reach(vm, replicated.replica.goal());
      if (!obstacle) last_unblocked = loop_.now();
      if (loop_.now() - last_unblocked > kReachTimeout) throw Error(*obstacle);
      uploads.hurry(link, vm);
      return uploads.progress(vault);
    });
    reporter.progress("uploading", progress.done_bytes, progress.total_bytes);
  }
  return total;
}

void VaultApi::deliver_all(Reporter& reporter) const {
  const Instant began = refresh(vault::Depth::counted);
  const auto is_owed = [&] {
    const auto deliver = [&](const VmRecord* record) { return core_.vault_uploads.deliver(record->id, began); };
    return std::ranges::count_if(core_.catalog.vms(), deliver) != 0;
  };
  while (loop_.call(is_owed) && loop_.now() - began < kLongestVaultDelivery) {
    const VaultUploads::Progress progress = loop_.call([&] { return core_.vault_uploads.progress(); });
    reporter.progress("uploading the last changes", progress.done_bytes, progress.total_bytes);
    wait(reporter, 50ms, [] { return false; });
  }
}

void VaultApi::send_early(MachineId vault, VmId vm, const vault::EarlyPages::Scan& scan,
                          const std::function<bool()>& is_wanted) const {
  const std::shared_ptr<vault::EarlyPages> pages =
      loop_.call([&] { return core_.vaults.find(vault)->early_pages(vm); });
  std::vector<SectorRange> used = loop_.call([&] { return core_.replication.at(vm).usage.ranges_so_far(); });
  const CheckpointPtr disks = core_.store.current(vm);
  if (!disks) fail("the VM is no longer here.");
  with_session(vault, [&](vault::Session& session) {
    session.progress = [&](uint64_t, uint64_t) {
      const auto is_free = [&] { return !core_.vault_uploads.is_uploading(vault); };
      while (is_wanted()) {
        if (loop_.wait_until(is_free, loop_.now() + 1s)) return;
      }
      fail("its pages are no longer wanted.");
    };
    pages->send_round(session, core_.store, *disks, std::move(used), scan);
  });
}

std::vector<Backup> VaultApi::backups_where(const std::function<bool(const HeldPoint&)>& is_wanted) const {
  std::vector<Backup> found;
  loop_.call([&] {
    std::vector<VaultLink*> links = core_.vaults.all();
    std::ranges::stable_sort(links, std::greater(), &VaultLink::is_in_reach);
    for (const VaultLink* link : links) {
      for (const HeldPoint& point : link->local().held) {
        if (!point.is_backup || !is_wanted(point)) continue;
        found.push_back(
            {std::string(kBackupPrefix) + format_time_compactly(point.mark.time), point, link->id(), link->name()});
      }
    }
  });
  std::ranges::stable_sort(found, {}, &Backup::name);
  return found;
}

std::vector<Backup> VaultApi::backups(VmId vm) const {
  return backups_where([&](const HeldPoint& point) { return point.vm == vm; });
}

std::vector<Backup> VaultApi::backups_of_deleted(const std::string& name) const {
  return backups_where([&](const HeldPoint& point) {
    const Catalog& catalog = core_.catalog;
    return catalog.vm(point.vm) == nullptr &&
           (catalog.was_deleted(point.vm) ? catalog.last_name_of(point.vm) : point.vm_name) == name;
  });
}

void VaultApi::with_session(MachineId vault, const std::function<void(vault::Session&)>& work) const {
  VaultLink& link = *loop_.call([&] { return core_.vaults.find(vault); });
  const Outcome error = attempt([&] { work(*loop_.call([&] { return link.session(); })); });
  if (error) throw loop_.call([&] { return about_vault(link, *error); });
}

CheckpointPtr VaultApi::load(const Backup& backup) const {
  CheckpointPtr checkpoint;
  with_session(backup.vault, [&](vault::Session& session) {
    const vault::SurveyPtr survey = session.look();
    const vault::SurveyedPoint* point = survey->find({backup.point.vm, backup.point.mark.id});
    if (point == nullptr || !point->is_whole()) fail("it no longer has all of {}. Choose another.", backup.name);
    checkpoint = survey->load(session.objects(), *point);
  });
  return checkpoint;
}

vault::Checked VaultApi::check(MachineId vault, Reporter& reporter) const {
  vault::Checked checked;
  with_session(vault, [&](vault::Session& session) {
    session.progress = [&](uint64_t done, uint64_t total) { reporter.progress("checking", done, total); };
    checked = vault::check(session);
    checked.unreadable.merge(loop_.call([&] { return core_.vaults.find(vault)->mailbox().refused(); }));
  });
  return checked;
}

void VaultApi::discard(MachineId vault, const std::vector<vault::ObjectName>& names) const {
  with_session(vault, [&](vault::Session& session) {
    for (const vault::ObjectName& name : names) session.objects().remove(name);
    session.look(std::nullopt, vault::Depth::thorough);
  });
}

vault::Collected VaultApi::collect(MachineId vault, Duration delay, Reporter& reporter) const {
  vault::Collected collected;
  tell(reporter);
  with_session(vault, [&](vault::Session& session) {
    session.progress = [&](uint64_t done, uint64_t total) { reporter.progress("repacking", done, total); };
    collected = vault::collect(session, delay);
  });
  return collected;
}

void VaultApi::forget(MachineId vault, VmId vm) const {
  with_session(vault, [&](vault::Session& session) { vault::forget(session, vm); });
}

}  // namespace vmroam
