// What the user of a vault does.
#include "agent/api/machine_api.hpp"
#include "agent/api/takeover_api.hpp"
#include "agent/api/vault_api.hpp"
#include "tests/simulation/vault_scenario.hpp"

namespace vmroam::testing {

// Promise 1: a run begins with the last write of its chain, and a new chain with some instant of the past.
DiskModel::Stamps& VaultScenario::disk_of(Machine& machine) {
  const TermRank term = machine->runs.find(kDesk)->term;
  const auto [disk, is_new] = disks_.try_emplace(machine.id());
  if (!is_new) return disk->second;
  disk->second = contents_of(*machine->store.current(kDesk));
  const Chain chain{term.takeovers, term.forcer};
  const Stamps& last = last_of_chain_.try_emplace(chain, disk->second).first->second;
  if (!instants_.contains(disk->second) || (disk->second != last && !split_chains_.contains(chain)))
    machine.surprises.emplace_back("the VM goes on from a disk that is old or torn");
  return disk->second;
}

void VaultScenario::note_versions(Machine& machine, SectorRange range, const Stamps& disk) {
  machine->store.current(kDesk)->map.visit(range, [&](const Extent& extent) {
    Stamps& stamps = written_.try_emplace(extent.value, kUsedSectors, DiskModel::kUnknown).first->second;
    std::copy_n(&disk[extent.range.start], extent.range.sectors(), &stamps[extent.range.start]);
  });
}

DiskModel::Stamps VaultScenario::contents_of(const Checkpoint& checkpoint) {
  Stamps disk(kUsedSectors);
  checkpoint.map.visit(writes_.whole(), [&](const Extent& extent) {
    if (!has_data(extent.value)) return;
    const Stamps& stamps = written_.try_emplace(extent.value, kUsedSectors, DiskModel::kUnknown).first->second;
    std::copy_n(&stamps[extent.range.start], extent.range.sectors(), &disk[extent.range.start]);
  });
  return disk;
}

void VaultScenario::use_disk() {
  if (Machine& machine = any_machine(); any_writer() == nullptr && machine.is_awake()) await(resume(machine), 3s);
  Machine* machine = any_writer();
  for (uint64_t count = machine != nullptr ? random_.between(1, 5) : 0; count > 0; --count) {
    const Sector length = random_.percent(70) ? random_.between(1, 16) : random_.between(1, kUsedSectors / 2);
    const Sector start = random_.below(kUsedSectors - length + 1);
    const SectorRange range{start, start + length};
    random_.percent(40) ? static_cast<void>(read(*machine, range)) : write(*machine, range, random_.percent(10));
  }
}

// Each write is flushed: what a power cut does to the others is for the scenario of the disk.
void VaultScenario::write(Machine& machine, SectorRange range, bool zeroes) {
  if (!can_write(machine)) return;
  const Run& run = *machine->runs.find(kDesk);
  Stamps& disk = disk_of(machine);
  const Bytes data = writes_.begin_write(range, zeroes);
  zeroes ? run.disks.at(0)->zero(range) : run.disks.at(0)->write(range, data);
  run.disks.at(0)->flush();
  tips_.erase(disk);
  std::ranges::copy(writes_.expected(range), &disk[range.start]);
  note_versions(machine, range, disk);
  last_of_chain_[{run.term.takeovers, run.term.forcer}] = disk;
  instants_.insert(disk);
  tips_.insert(disk);
}

VaultScenario::Ending VaultScenario::read(Machine& machine, SectorRange range) {
  Ending ending = std::make_shared<std::optional<Outcome>>();
  go_on_reading(machine, machine->runs.find(kDesk)->disks.at(0), range, ending);
  tally_["reads that waited for a vault"] += ending->has_value() ? 0 : 1;
  return ending;
}

// Promise 1.
void VaultScenario::go_on_reading(Machine& machine, const std::shared_ptr<VmDisk>& disk, SectorRange range,
                                  const Ending& ending) {
  Bytes data(range.bytes());
  if (disk->read(range, data) == nbd::Disk::Read::done) {
    if (!std::ranges::equal(DiskModel::stamps_in(data, range),
                            std::span(disk_of(machine)).subspan(range.start, range.sectors())))
      machine.surprises.push_back(fmt::format("a read of sectors {} to {} gave old data", range.start, range.end));
    ending->emplace();
    return;
  }
  disk->fetch(range, interest_, [this, &machine, disk, range, ending](const Outcome& error) {
    const bool is_open = can_write(machine) && machine->runs.find(kDesk)->disks.at(0) == disk;
    if (!error && is_open) return go_on_reading(machine, disk, range, ending);
    ending->emplace(error);
    if (is_open && error->system_error() != ESHUTDOWN && (error->system_error() != EIO || !is_corrupt_))
      throw Error(*error);
  });
}

VaultScenario::Ending VaultScenario::resume(Machine& machine) {
  Ending ending = std::make_shared<std::optional<Outcome>>();
  if (machine.id() == bystander_) return ending->emplace(Error(Failure::failed, "it only stands by")), ending;
  const auto attach = [this, &machine] {
    if (machine->runs.find(kDesk) == nullptr) {
      machine->runs.begin(kDesk, RunKind::attached);
      disks_.erase(machine.id());
    }
    if (can_write(machine)) disk_of(machine);
  };
  machine->handover.acquire(kDesk, {}, attach, [ending](const Outcome& error) { ending->emplace(error); });
  return ending;
}

VaultScenario::Ending VaultScenario::force(Machine& machine) {
  if (machine.id() == bystander_ || machine->runs.find(kDesk) != nullptr) return resume(machine);
  return begin(machine, [this](const CoreApi& api, Reporter& reporter) {
    VaultApi(api).hear(reporter);
    if (!TakeoverApi(api).is_needed(kDesk)) return;
    TakeoverApi(api).take_over(kDesk, reporter);
    ++tally_["takeovers beside a vault"];
  });
}

VaultScenario::Ending VaultScenario::sync(Machine& machine) {
  return begin(machine,
               [this](const CoreApi& api, Reporter& reporter) { VaultApi(api).sync(kDesk, vault_.id, reporter); });
}

// A collection with no delay is safe only while lists are fresh.
VaultScenario::Ending VaultScenario::collect(Machine& machine) {
  const Duration delay = honesty_ == Honesty::honest && random_.percent(80) ? 0s : vault::kDoomDelay;
  return begin(machine, [this, delay](const CoreApi& api, Reporter& reporter) {
    tally_["collections that freed space"] += VaultApi(api).collect(vault_.id, delay, reporter).freed_bytes != 0;
  });
}

// This is what the agent does before a shutdown.
VaultScenario::Ending VaultScenario::leave(Machine& machine) {
  if (machine->runs.find(kDesk) != nullptr) machine->runs.end(kDesk);
  set_metered(machine, false);
  return begin(machine, [this](const CoreApi& api, Reporter&) {
    const MachineApi agent(api);
    agent.prepare_to_leave();
    agent.begin_final_sync();
    agent.end_final_sync(fleet_.world.now() + 15s);
    agent.park_all(fleet_.world.now() + 5s);
    agent.spread_records(fleet_.world.now() + 1s);
  });
}

void VaultScenario::go_down(Machine& machine) {
  if (!machine.is_awake()) return;
  await(leave(machine));
  check_store();
  machine.crash(false);
}

void VaultScenario::commute() {
  Machine* writer = any_writer();
  Machine& from = writer != nullptr ? *writer : any_machine();
  go_down(from);
  Machine& to = another(from);
  if (!to.is_awake()) return;
  set_metered(to, random_.percent(50));
  if (!await(resume(to), 5s)) return;
  // The reads overlap, and so share frames that are on their way.
  for (int reads = 0; reads < 3 && can_write(to); ++reads)
    read(to, writes_.whole().clipped_to({random_.below(kUsedSectors), kAddressEnd}));
  use_disk();
}

void VaultScenario::claim_together() {
  if (Machine* writer = any_writer()) go_down(*writer);
  for (Machine& machine : fleet_.machines) start(machine);
  advance(random_.percent(70) ? 1s : 0s);
  std::vector<Ending> endings;
  for (Machine& machine : fleet_.machines) {
    if (machine.is_awake()) endings.push_back(resume(machine));
    advance(Duration(random_.below(random_.percent(70) ? 10'000 : 300'000)));
  }
  for (const Ending& ending : endings) await(ending, 4s);
  for (int count = 0; count < 3; ++count) use_disk();
}

void VaultScenario::snapshot() {
  Machine* machine = any_writer();
  if (machine == nullptr) return;
  Ending ending = std::make_shared<std::optional<Outcome>>();
  const Stamps disk = disk_of(*machine);
  const LabelId id{random_.next() | 1};
  (*machine)->amendments.snapshot(kDesk, id, fmt::format("s{:x}", number(id)),
                                  [ending](const Outcome& error) { ending->emplace(error); });
  if (await(ending)) snapshots_.insert(disk);
}

// A machine on a metered link fetches only what is read, and uploads only when it is asked to.
void VaultScenario::set_metered(Machine& machine, bool is_metered) {
  if (!machine.is_awake()) return;
  MachineState state = machine->links.machine_state();
  state.metered = is_metered;
  machine->links.set(state);
}

void VaultScenario::remove_machine(Machine& victim) {
  Machine& remover = another(victim);
  if (!remover.is_awake()) return;
  part();
  check_store();
  remover->catalog.remove(victim.id());
  outcasts_.splice(outcasts_.end(), fleet_.machines, std::ranges::find(fleet_.machines, victim.id(), &Machine::id));
  if (victim.is_awake() && random_.percent(50)) collect(victim);
  ++tally_["machines shut out of a vault"];
}

}  // namespace vmroam::testing
