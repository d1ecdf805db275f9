// What the user and the guest do.
#include "tests/simulation/scenario.hpp"

namespace vmroam::testing {

void Scenario::use_disk() {
  Machine* machine = writer();
  if (machine == nullptr) return take(any_machine());
  last_writer_ = machine;  // a restart may have brought back a run that seemed to have failed
  const std::shared_ptr<VmDisk> disk = (*machine)->runs.find(kDesk)->disks.at(0);
  for (uint64_t count = random_.between(1, 6); count > 0; --count) {
    const uint64_t roll = random_.below(10);
    const SectorRange range = any_range();
    on(*machine, [&] {
      if (roll < 4) return read(*machine, disk, range, 0, model_.jumps());
      if (roll != 4) return write(*machine, *disk, range, roll == 5);
      disk->flush();
      model_.flush();
    });
  }
}

void Scenario::write(Machine& machine, VmDisk& disk, SectorRange range, bool zeroes) {
  const Bytes data = model_.begin_write(range, zeroes);
  const Outcome error = attempt([&] { zeroes ? disk.zero(range) : disk.write(range, data); });
  if (error && !machine.disk.is_dead()) model_.take_back();
  if (error) throw Error(*error);
  model_.acknowledge();
  ++tally_["writes"];
}

// Promise 1. It goes on in the background for as long as it has to wait.
void Scenario::read(Machine& machine, const std::shared_ptr<VmDisk>& disk, SectorRange range, int tries,
                    uint64_t jumps) {
  Bytes data(range.bytes());
  nbd::Disk::Read result = tries == 0 ? disk->try_read(range, data) : nbd::Disk::Read::needs_disk;
  if (result == nbd::Disk::Read::needs_disk) result = disk->read(range, data);
  if (result == nbd::Disk::Read::done) {
    if (model_.jumps() == jumps && DiskModel::stamps_in(data, range) != model_.expected(range))
      machine.surprises.push_back(fmt::format("a read of sectors {} to {} gave old data", range.start, range.end));
    tally_["reads that waited for a peer"] += tries > 0 ? 1 : 0;
    return;
  }
  disk->fetch(range, interest_, [this, &machine, disk, range, tries, jumps](const Outcome& error) {
    const Outcome failure = error ? error : attempt([&] { read(machine, disk, range, tries + 1, jumps); });
    if (!failure || failure->system_error() == ESHUTDOWN || model_.jumps() != jumps) return;
    if (failure->system_error() != EIO || written_.empty()) throw Error(*failure);
    check_failed_read(machine, range);
  });
}

void Scenario::take(Machine& machine) {
  take(machine, random_.percent(70) ? Handover::Blocks::must_be_in_reach : Handover::Blocks::may_be_anywhere);
}

void Scenario::take(Machine& machine, Handover::Blocks blocks) {
  const auto begin = [this, &machine] {
    if (machine->runs.find(kDesk) != nullptr || !is_on_main(machine) || is_forked_) return;
    if (!newest_term().rank.same_chain(modelled_chain_) && !is_forcing_) note_fast_forward();
    if (last_writer_ != &machine) {
      last_writer_ = nullptr;
      model_.flush();  // a handover makes all before it durable
      ++tally_["handovers"];
    }
    // On a failing disk an error may come with a run, or with none.
    const Outcome error = attempt([&] { machine->runs.begin(kDesk, RunKind::attached); });
    if (machine->runs.find(kDesk) != nullptr) last_writer_ = &machine;
    if (error) throw Error(*error);
  };
  on(machine, [&] { machine->handover.acquire(kDesk, {blocks}, begin, [](const Outcome&) {}); });
}

void Scenario::end_run() {
  if (Machine* machine = writer()) on(*machine, [&] { (*machine)->runs.end(kDesk); });
}

// The user waits for it, and this machine's disk is sound meanwhile. Returns whether it succeeded.
bool Scenario::perform(Machine& machine, const std::function<void(const Handover::Done&)>& begin) {
  if (!machine.is_awake() || machine.disk.a_sync_has_failed || machine->replication.find(kDesk) == nullptr)
    return false;
  mend_disk(machine);
  const auto outcome = std::make_shared<std::optional<Outcome>>();
  if (attempt([&] { begin([outcome](const Outcome& error) { outcome->emplace(error); }); })) return false;
  if (!advance(6min, [&] { return outcome->has_value(); })) fail("a command on {} never ended", machine.address());
  return !**outcome;
}

bool Scenario::force(Machine& machine) {
  // So that we know what the branch must hold.
  if (Machine* last = last_writer_; last != nullptr && last->is_up()) {
    if (last->disk.a_sync_has_failed) crash(*last);
    mend_disk(*last);
    if (last->is_up()) (*last)->store.sync();
  }
  model_.flush();
  if (!is_on_main(machine)) return false;
  is_forcing_ = true;
  const bool is_taken = perform(machine, [&](const auto& done) { machine->takeover.force(kDesk, done); });
  is_forcing_ = false;
  if (!is_taken) return false;
  const CheckpointPtr base = machine->replication.at(kDesk).labels.find(newest_term().base);
  const std::optional<Stamps> found = base ? gather(base) : std::nullopt;
  if (!found || !model_.was_ever(*found))
    fail("a takeover began from a checkpoint that is {}{}", found ? "torn" : "lost", fleet_.describe());
  note_takeover(model_.expected(model_.whole()), *found);
  ++tally_["takeovers"];
  return true;
}

void Scenario::note_takeover(const Stamps& before, const Stamps& base) {
  // Where the last takeover began is part of the branch that it left.
  if (base != before && before != std::exchange(branched_at_, base)) kept_.push_back({before, true});
  // Overruled work that it goes on from is the main history again.
  std::erase_if(kept_, [&](const Kept& kept) { return kept.is_branch && kept.disk == base; });
  model_.jump_to(base);
  modelled_chain_ = newest_term().rank;
  last_writer_ = writer();
}

// A machine has begun a term chain by itself.
void Scenario::note_fast_forward() {
  const Term term = newest_term();
  Machine* machine = fleet_.find(term.rank.forcer);
  if (machine != nullptr && !machine->is_up()) return;  // we look when it is back
  const bool was_on_main = term.parent.same_chain(std::exchange(modelled_chain_, term.rank));
  const CheckpointPtr base = machine != nullptr ? (*machine)->replication.at(kDesk).labels.find(term.base) : nullptr;
  if (!base) return;  // it is being lost
  if (last_writer_ != nullptr && last_writer_->is_up()) {
    mend_disk(*last_writer_);
    attempt([&] { (*last_writer_)->store.sync(); });
  }
  const Stamps found = stamps_anywhere(base);
  if (!model_.was_ever(found)) fail("a VM went on from a branch that is torn{}", fleet_.describe());
  note_takeover(was_on_main ? found : model_.expected(model_.whole()), found);
  branched_at_ = {};
  ++tally_["fast-forwards"];
}

// Damage that no machine can mend stays, and the VM must still start, so that the guest can write over it.
void Scenario::overwrite_what_is_lost() {
  if (written_.empty()) return;
  for (Machine& machine : fleet_.machines) machine->store.check(pieces_in(machine->store.content()));
  advance(30s);
  if (primary() == nullptr) fail("there is no primary{}", fleet_.describe());
  const Stamps intact = stamps_anywhere((*primary())->store.current(kDesk), false);
  if (std::ranges::count(intact, DiskModel::kUnknown) == 0) return;
  (*primary())->catalog.update(kDesk, [](VmRecord& record) { record.set_reserved(false); });
  end_run();
  advance(2s);
  take(any_machine(), Handover::Blocks::must_be_in_reach);
  if (!advance(1min, [&] { return writer() != nullptr; }))
    fail("lost blocks keep the VM from starting{}", fleet_.describe());
  Machine& machine = *(last_writer_ = writer());
  for (Sector sector = 0; sector < kDeskSectors; ++sector) {
    if (intact[sector] == DiskModel::kUnknown)
      write(machine, *machine->runs.find(kDesk)->disks.at(0), {sector, sector + 1}, true);
  }
  ++tally_["lost blocks overwritten"];
}

void Scenario::snapshot() {
  Machine* machine = primary();
  const LabelId id{random_.next() | 1};
  const auto begin = [&](const auto& done) {
    (*machine)->amendments.snapshot(kDesk, id, fmt::format("s{:x}", number(id)), done);
  };
  const Stamps before = model_.expected(model_.whole());
  const TermRank chain = modelled_chain_;
  if (machine == nullptr || !perform(*machine, begin)) return;
  model_.flush();
  // It may have gone on from newer work meanwhile, either before or after it took the snapshot.
  const bool is_of_before = !chain.same_chain(modelled_chain_) && machine->is_up() &&
                            stamps_anywhere((*machine)->store.pinned(kDesk, label_pin(id))) == before;
  kept_.push_back({is_of_before ? before : model_.expected(model_.whole()), false});
  ++tally_["snapshots"];
}

// Restores a snapshot, or adopts a branch, that the primary has whole.
void Scenario::rewind() {
  Machine* machine = primary();
  if (machine == nullptr || machine->id() == fleet_.cache || machine->disk.a_sync_has_failed) return;
  Core& core = *machine->operator->();
  auto labels = core.catalog.vm(kDesk)->live_labels();
  std::erase_if(labels, [](const auto& entry) { return entry.second.name.starts_with("salvaged"); });
  const CheckpointPtr source =
      labels.empty() ? nullptr : core.store.pinned(kDesk, label_pin(labels[random_.below(labels.size())].first));
  if (!source || !core.store.absent({kDesk, source}, kEverywhere).empty()) return;
  const Stamps then = local_stamps(*machine, source);
  const Label kept{false, fmt::format("undo{:x}", random_.next()), {}, false, {}};
  if (!perform(*machine, [&](const auto& done) { core.amendments.rewind(kDesk, source, kept, done); })) return;
  kept_.push_back({model_.expected(model_.whole()), false});
  model_.jump_to(then);
  last_writer_ = writer();
  ++tally_["restores"];
}

void Scenario::reserve() {
  const auto toggle = [](VmRecord& record) { record.set_reserved(!record.is_reserved()); };
  if (Machine* machine = primary()) on(*machine, [&] { (*machine)->catalog.update(kDesk, toggle); });
}

void Scenario::go_down(Machine& machine) {
  const auto parked = std::make_shared<bool>(false);
  if (!on(machine, [&] { machine->handover.park_all([parked] { *parked = true; }); })) return;
  advance(20s, [&] { return *parked || !machine.is_up(); });
  on(machine, [&] { machine->mesh.routes().leave(); });
  crash(machine);
}

void Scenario::set_link(Machine& machine) {
  const MachineId peer = any_machine().id();
  const PeerSettings settings{random_.percent(70) ? std::optional(LinkKind::metered) : std::nullopt,
                              random_.below(2) * 50'000, ""};
  if (peer != machine.id()) on(machine, [&] { machine->links.set(peer, settings); });
}

// The cache becomes a full replica, or `machine` becomes the cache, and hears of it when it next starts.
void Scenario::change_role(Machine& machine) {
  Machine* cache = fleet_.find(fleet_.cache);
  if (cache == nullptr && fleet_.machines.size() == 2) return;
  Machine& changing = cache != nullptr ? *cache : machine;
  fleet_.cache = cache != nullptr ? MachineId::none : machine.id();
  former_caches_.insert(changing.id());
  crash(changing);
  ++tally_["changed roles"];
}

}  // namespace vmroam::testing
