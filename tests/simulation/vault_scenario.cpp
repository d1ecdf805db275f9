#include "tests/simulation/vault_scenario.hpp"

#include <sodium.h>

#include "agent/api/vault_setup_api.hpp"

namespace vmroam::testing {
namespace {

constexpr int kVaultActions = 30;

// Keys and signatures decide how well an entry compresses, and its size reaches the machines' disks.
void seed_secrets(uint64_t seed) {
  static Random secrets(0);
  static randombytes_implementation source = {
      [] { return "seeded"; },
      [] { return static_cast<uint32_t>(secrets.next()); },
      nullptr,
      nullptr,
      [](void* out, size_t size) { copy_bytes(secrets.bytes(size), ByteSpan(static_cast<uint8_t*>(out), size)); },
      nullptr};
  randombytes_set_implementation(&source);
  invariant(sodium_init() >= 0, "libsodium starts");
  secrets = Random(seed);
}

}  // namespace

VaultScenario::VaultScenario(uint64_t seed) : fleet_(seed), random_(fleet_.world.random) {
  seed_secrets(seed);
  const vault::PackLimits limits{random_.between(2, 8) * kKiB, random_.percent(70) ? 8 * kKiB : 32 * kKiB, 4};
  fleet_.vault_host_of = [this, limits](MachineId machine) {
    VaultHost& host = hosts_.try_emplace(machine, store_, machine).first->second;
    host.limits = limits;
    return &host;
  };
  fleet_.config.max_lag = std::chrono::seconds(random_.between(1, 20));
  fleet_.config.scrub_every = Config().scrub_every;
  fleet_.found(random_.percent(60) ? 2 : 3);
  if (fleet_.machines.size() == 3 && random_.percent(40)) bystander_ = MachineId{3};
  if (random_.percent(45)) honesty_ = static_cast<Honesty>(random_.between(1, 3));
}

// The agents' threads use the store to their end.
VaultScenario::~VaultScenario() {
  outcasts_.clear();
  for (Machine& machine : fleet_.machines) machine.crash(false);
}

Tally VaultScenario::run() {
  found_vault();
  for (int count = 0; count < kVaultActions; ++count) {
    act();
    advance(Duration(random_.below(random_.percent(20) ? 3'000'000 : 300'000)));
    check_store();
  }
  stop_faults();
  if (has_store_destroyed_work()) return {{"runs in which the store destroyed the only copy", 1}};
  check_convergence();
  check_silence();
  check_commute();
  check_recovery();
  tally_["events"] = fleet_.world.events_run();
  return tally_;
}

// The machines meet once, and the directory is never heard of again.
void VaultScenario::found_vault() {
  Machine& first = fleet_.machines.front();
  const SectorRange whole = writes_.whole();
  fleet_.create(writes_.begin_write(whole, false));
  const Stamps disk = last_of_chain_[{}] = writes_.expected(whole);
  note_versions(first, whole, disk);
  instants_ = tips_ = {disk};
  const auto has_met_all = [&](const Machine& machine) {
    return machine->catalog.vm(kDesk) != nullptr && (&machine == &first || first->mesh.reachable(machine.id()));
  };
  advance(30s, [&] { return std::ranges::all_of(fleet_.machines, has_met_all); });
  code_ = vault::RecoveryCode::generate();
  const KeepRule keep = KeepRule::parse(random_.percent(70) ? "none" : "2d");
  require(begin(first,
                [this, keep](const CoreApi& api, Reporter& reporter) {
                  const MachineId id = VaultSetupApi(api).add("cloud", {"s3://bucket"}, true, *code_, reporter);
                  VaultSetupApi::Change change;
                  change.keep = keep;
                  VaultSetupApi(api).change(id, change, reporter);
                }),
          "adding the vault");
  vault_ = first->vaults.all().at(0)->record();
  advance(2s);
  founding_changes_ = store_.changes().size();
  fleet_.directory->crash(false);
  if (random_.percent(85)) part();
  if (random_.percent(60)) change_weather();
}

void VaultScenario::act() {
  Machine& machine = any_machine();
  const auto on_awake = [&](Ending (VaultScenario::*command)(Machine&)) {
    return [this, &machine, command] {
      if (machine.is_awake()) await((this->*command)(machine), random_.percent(50) ? 5s : 0s);
    };
  };
  const std::vector<Action> actions = {
      {"use the disk", 40, [&] { use_disk(); }},
      {"commute", 16, [&] { commute(); }},
      {"claim together", 8, [&] { claim_together(); }},
      {"go down", 3, [&] { go_down(machine); }},
      {"resume", 6, on_awake(&VaultScenario::resume)},
      {"force", 3, on_awake(&VaultScenario::force)},
      {"sync", 6, on_awake(&VaultScenario::sync)},
      {"collect", 8, on_awake(&VaultScenario::collect)},
      {"snapshot", 4, [&] { snapshot(); }},
      {"suspend", 10, [&] { suspend(); }},
      {"meter", 3, [&] { set_metered(machine, random_.percent(50)); }},
      {"remove a machine", 3, [&] { machine.id() == bystander_ ? remove_machine(machine) : void(); }},
      {"start", 10, [&] { start(machine); }},
      {"strike", 3, [&] { strike(machine); }},
      {"strike in a request", 14, [&] { strike_in_a_request(); }},
      {"collect beside an upload", 3, [&] { collect_beside_upload(); }},
      {"repack under a reader", 2, [&] { repack_under_reader(); }},
      {"pass a night", 4, [&] { pass_night(); }},
      {"jump the clock", 2, [&] { jump_clock(machine); }},
      {"change the weather", 6, [&] { change_weather(); }},
      {"calm the store", 6, [&] { calm_store(); }},
      {"lie", 10, [&] { lie(); }},
      {"meet", 1, [&] { fleet_.network.blocked.clear(); }},
      {"part", 6, [&] { part(); }},
  };
  const Action& action = choose(actions, random_);
  if (log::enabled(log::Level::debug)) log::debug("{}: {}{}", machine.address(), action.name, fleet_.describe());
  action.work();
}

bool VaultScenario::advance(Duration span, const std::function<bool()>& done) {
  return fleet_.world.run(span, [&] {
    for (const Machine& machine : fleet_.machines) {
      if (!machine.surprises.empty())
        fail("on {}: {}{}", machine.address(), machine.surprises.front(), fleet_.describe());
    }
    note_blind_removal();
    check_terms();
    return done();
  });
}

Machine& VaultScenario::any_machine() {
  return *std::next(fleet_.machines.begin(), static_cast<ptrdiff_t>(random_.below(fleet_.machines.size())));
}

Machine& VaultScenario::another(const Machine& machine) {
  Machine* other = &any_machine();
  while (other == &machine || other->id() == bystander_) other = &any_machine();
  start(*other);
  return *other;
}

bool VaultScenario::can_write(const Machine& machine) {
  const Run* run = machine.is_awake() ? machine->runs.find(kDesk) : nullptr;
  return run != nullptr && !run->disks.empty() && !machine->replication.at(kDesk).replica.is_overruled();
}

Machine* VaultScenario::any_writer() {
  std::vector<Machine*> writers;
  for (Machine& machine : fleet_.machines) {
    if (can_write(machine)) writers.push_back(&machine);
  }
  return writers.empty() ? nullptr : writers[random_.below(writers.size())];
}

VaultScenario::Ending VaultScenario::begin(Machine& machine, const Command& command) {
  Ending ending = std::make_shared<std::optional<Outcome>>();
  machine.loop().spawn([api = CoreApi(machine.loop(), *machine.operator->()), command, ending, &machine] {
    LogReporter reporter;
    ending->emplace(attempt([&] { command(api, reporter); }));
    if (**ending) log::debug("a command on {} fails: {}", machine.address(), (**ending)->what());
  });
  return ending;
}

bool VaultScenario::await(const Ending& ending, Duration span) {
  return advance(span, [&] { return ending->has_value(); }) && !**ending;
}

void VaultScenario::require(const Ending& ending, const char* what) {
  if (!await(ending, 2min))
    fail("{} failed: {}{}", what, *ending ? (**ending)->what() : "it never ended", fleet_.describe());
}

}  // namespace vmroam::testing
