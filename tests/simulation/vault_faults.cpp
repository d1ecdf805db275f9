// What breaks around a vault, and the races that chance alone would seldom bring about.
#include "agent/api/vault_api.hpp"
#include "tests/simulation/vault_scenario.hpp"

namespace vmroam::testing {
namespace {

constexpr Duration kLongestDoze = 10s;
constexpr Duration kLongestListLag = 4s;

}  // namespace

void VaultScenario::start(Machine& machine) {
  if (machine.is_up()) return;
  fleet_.start(machine);
  const CheckpointPtr current = machine->store.current(kDesk);
  if (!current || !disks_.contains(machine.id())) return;
  // What it wrote last has taken a new epoch.
  std::vector<SectorRange> renamed;
  current->map.visit(writes_.whole(), [&](const Extent& extent) {
    if (!written_.contains(extent.value)) renamed.push_back(extent.range);
  });
  for (const SectorRange& range : renamed) note_versions(machine, range, disks_.at(machine.id()));
}

void VaultScenario::crash(Machine& machine) {
  if (!machine.is_up()) return;
  note_promises(machine);
  machine.crash(random_.percent(50));
}

void VaultScenario::strike(Machine& machine) {
  if (!machine.is_up()) return;
  if (random_.percent(40))
    return machine.loop().sleep_until(fleet_.world.now() + Duration(random_.below(kLongestDoze.count())));
  crash(machine);
  if (random_.percent(50)) start(machine);
}

void VaultScenario::await_any_request(Machine& machine, const Ending& ending, uint64_t most) {
  const uint64_t last = store_.counts(machine.id()).requests + random_.between(1, most);
  advance(5s, [&] { return store_.counts(machine.id()).requests >= last || ending->has_value(); });
  advance(Duration(random_.below(20'000)));
}

void VaultScenario::strike_in_a_request() {
  Machine* writer = any_writer();
  Machine* machine = writer != nullptr && random_.percent(70) ? writer : &any_machine();
  if (!machine->is_awake()) return;
  const uint64_t roll = random_.below(4);
  if (roll == 0) {
    go_down(*machine);
    machine = &another(*machine);
    if (!machine->is_awake()) return;
  }
  if (roll == 1 || roll == 2) use_disk();
  if (!machine->is_awake()) return;
  if (Machine& rival = any_machine(); roll == 3 && rival.is_awake()) collect(rival);
  const std::array commands = {&VaultScenario::resume, &VaultScenario::sync, &VaultScenario::leave,
                               &VaultScenario::collect};
  await_any_request(*machine, (this->*commands.at(roll))(*machine), roll == 3 ? 40 : 16);
  roll == 2 ? crash(*machine) : strike(*machine);
  ++tally_["faults in a request"];
}

// A machine that was cut off goes on from an old checkpoint, and so needs blocks that have just become garbage.
void VaultScenario::collect_beside_upload() {
  Machine* collector = any_writer();
  if (collector == nullptr) return;
  Machine& uploader = another(*collector);
  if (!uploader.is_awake()) return;
  calm_store();
  part();
  await(sync(*collector), 5s);
  await(sync(uploader), 2s);
  store_.faults.away_for = {uploader.id()};
  write(*collector, {0, random_.between(kUsedSectors / 2, kUsedSectors)}, false);
  await(sync(*collector), 5s);
  if (await(force(uploader), 5s) && await(resume(uploader), 3s)) write(uploader, {0, 1}, false);

  await_any_request(*collector, collect(*collector), 24);
  collector->loop().sleep_until(fleet_.world.now() + 4s);
  calm_store();
  await(sync(uploader), 4s);
  check_store();
  if (random_.percent(50)) crash(uploader);
  advance(5s);
  ++tally_["collections beside an upload"];
}

// With a sound store, a reader finds its blocks again at once, and does not wait for the next poll.
void VaultScenario::repack_under_reader() {
  Machine* collector = any_writer();
  if (collector == nullptr || honesty_ != Honesty::honest) return;
  calm_store();
  part();
  for (Sector step = 1; step <= 2; ++step) {
    for (Sector start = 0; start < kUsedSectors; start += 32) write(*collector, {start, start + 32 / step}, false);
    await(sync(*collector), 5s);
  }
  go_down(*collector);
  Machine& reader = another(*collector);
  if (!reader.is_awake()) return;
  set_metered(reader, true);
  if (!await(resume(reader), 5s)) return;
  advance(2s);
  start(*collector);
  set_metered(*collector, true);
  await(collect(*collector), 10s);
  if (!can_write(reader) || !link_of(reader).is_in_reach()) return;
  if (!await(read(reader, writes_.whole()), 20s) && can_write(reader))
    fail("{} cannot read what has been repacked{}", reader.address(), fleet_.describe());
  ++tally_["reads after a collection"];
}

// Notices ripen, and the agents collect of their own accord when they wake.
void VaultScenario::pass_night() {
  const Duration night = vault::kDoomDelay + 1h;
  for (Machine& machine : fleet_.machines) {
    if (machine.is_up()) machine.loop().sleep_until(fleet_.world.now() + night + Duration(random_.below(500'000)));
  }
  advance(night + 1s);
}

// A wrong clock cuts the delay of a collection short, which is safe only while lists are fresh.
void VaultScenario::jump_clock(Machine& machine) {
  if (!machine.is_up()) return;
  const Duration reach = honesty_ != Honesty::honest || random_.percent(50) ? 2h : 24h * 3650;
  machine.loop().clock_error = Duration(random_.below(2 * reach.count())) - reach;
}

void VaultScenario::change_weather() {
  ModelStore::Faults& faults = store_.faults;
  const std::vector<Action> changes = {
      {"lose, delay and repeat", 6,
       [&] {
         const uint64_t most_percent = random_.percent(70) ? 5 : 15;
         faults.lost_percent = random_.below(most_percent);
         faults.late_percent = random_.below(most_percent);
         faults.repeated_percent = random_.below(4 * most_percent);
       }},
      {"go away", 2, [&] { faults.away_for.insert(any_machine().id()); }},
      {"fill up", 1, [&] { faults.is_full = true; }},
      {"turn read-only", 1, [&] { faults.is_read_only = true; }},
  };
  const Action& change = choose(changes, random_);
  log::debug("the store: {}", change.name);
  change.work();
}

void VaultScenario::lie() {
  if (honesty_ == Honesty::honest) return;
  has_lied_ = true;
  if (honesty_ == Honesty::rolls_back) return roll_back();
  if (honesty_ == Honesty::lags) {
    store_.faults.lags_for_author = random_.percent(30);
    store_.faults.list_lag = Duration(random_.below(kLongestListLag.count()));
    return random_.percent(70) ? claim_together() : void();
  }
  is_corrupt_ = true;
  const std::string name = store_.any_name();
  const std::vector<Action> lies = {
      {"flips a bit of", 1, [&] { store_.flip_bit(name); }},
      {"withholds", 1, [&] { store_.faults.withheld.insert(name); }},
      {"flips bits of answers, not of", 1, [&] { store_.faults.flipped_percent = random_.below(10); }},
  };
  const Action& chosen = choose(lies, random_);
  log::debug("the store {} {}", chosen.name, name);
  chosen.work();
}

// A machine that has seen an entry of its own there must notice that it is gone, unless another is quicker to mend
// that.
void VaultScenario::roll_back() {
  const std::vector<ModelStore::Change> before = store_.changes();
  if (before.size() == founding_changes_) return;
  const size_t count = before.size() - random_.between(1, std::min<size_t>(before.size() - founding_changes_, 40));
  const Instant then = before[count].listed;
  Machine& witness = any_machine();
  const vault::SurveyPtr seen = witness.is_awake() ? link_of(witness).survey() : nullptr;
  const bool must_notice = seen && std::ranges::any_of(before, [&](const ModelStore::Change& change) {
                             const auto name = vault::ObjectName::parse(change.name.substr(change.name.find('/') + 1));
                             return name && name->kind == vault::Kind::entry && !change.before &&
                                    change.author == witness.id() && change.sent > then && seen->log.contains(*name);
                           });
  log::debug("the store undoes {} changes", before.size() - count);
  store_.roll_back(count);
  seen_changes_ = count;
  // With `log` as it was, this is a store that loses packs in silence.
  is_corrupt_ = is_corrupt_ || std::all_of(before.begin() + static_cast<ptrdiff_t>(count), before.end(),
                                           [](const auto& change) { return change.name.starts_with("packs/"); });
  forget_promises();
  ++tally_["rollbacks"];
  if (!must_notice) return;
  VaultLink& link = link_of(witness);
  link.refresh();
  if (advance(1s, [&] { return link.has_answered_since(rolled_back_at_); }) && store_.changes().size() == count &&
      link.warnings().empty())
    fail("{} has not noticed a rollback", witness.address());
}

void VaultScenario::part() {
  for (const Machine& machine : fleet_.machines) fleet_.isolate(machine);
}

void VaultScenario::calm_store() { store_.faults = {}; }

void VaultScenario::stop_faults() {
  outcasts_.clear();
  calm_store();
  const Instant calm = fleet_.world.now() + ModelStore::kLongestDelay;
  for (Machine& machine : fleet_.machines) {
    start(machine);
    set_metered(machine, false);
    machine.loop().sleep_until(calm);
  }
  advance(ModelStore::kLongestDelay + 1s);
  for (Machine& machine : fleet_.machines) {
    set_metered(machine, false);
    if (machine->runs.find(kDesk) != nullptr) machine->runs.end(kDesk);
  }
  if (random_.percent(25)) fleet_.network.blocked.clear();
  if (!is_corrupt_) return;
  // The user does what the warnings say.
  for (Machine& machine : fleet_.machines) {
    require(begin(machine,
                  [this](const CoreApi& api, Reporter& reporter) {
                    const vault::Checked checked = VaultApi(api).check(vault_.id, reporter);
                    std::vector<vault::ObjectName> names;
                    for (const auto& [name, error] : checked.unreadable) names.push_back(name);
                    VaultApi(api).discard(vault_.id, names);
                  }),
            "a check");
  }
}

}  // namespace vmroam::testing
