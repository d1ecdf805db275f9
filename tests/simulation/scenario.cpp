#include "tests/simulation/scenario.hpp"

#include "common/log.hpp"

namespace vmroam::testing {
namespace {

constexpr int kSteps = 150;

}  // namespace

Scenario::Scenario(uint64_t seed) : fleet_(seed), random_(fleet_.world.random) {
  const auto count = static_cast<uint32_t>(random_.percent(50) ? 3 : random_.between(2, 6));
  fleet_.config.max_lag = std::chrono::seconds(random_.between(1, 20));
  if (count > 2 && random_.percent(30)) fleet_.cache = MachineId{count};
  fleet_.found(count);
  for (const Machine& machine : fleet_.machines)
    fleet_.network.sites[machine.address()] = static_cast<int>(random_.below(2));
}

Tally Scenario::run() {
  fleet_.create(model_.begin_write({0, kDeskSectors * 3 / 4}, false));
  model_.flush();
  fleet_.network.faults = {random_.percent(30) ? 0 : random_.below(8), random_.below(4), random_.below(4)};
  for (int step = 0; step < kSteps; ++step) {
    act();
    advance(Duration(random_.below(random_.percent(10) ? 4'000'000 : 100'000)));
    check_replicas();
    check_claims(any_machine());
  }
  stop_faults();
  overwrite_what_is_lost();
  check_convergence();
  check_scrub();
  check_last_handover();
  tally_["events"] = fleet_.world.events_run();
  return tally_;
}

void Scenario::act() {
  Machine& machine = any_machine();
  const std::vector<Action> actions = {
      {"use the disk", 200, [&] { use_disk(); }},
      {"take the VM", 64, [&] { take(machine); }},
      {"end the run", 16, [&] { end_run(); }},
      {"force", 8, [&] { force(machine); }},
      {"snapshot", 12, [&] { snapshot(); }},
      {"rewind", 8, [&] { rewind(); }},
      {"reserve", 3, [&] { reserve(); }},
      {"go down", 8, [&] { go_down(machine); }},
      {"set a link", 12, [&] { set_link(machine); }},
      {"change a role", 4, [&] { change_role(machine); }},
      {"start all", 44, [&] { start_all(); }},
      {"crash", 12, [&] { crash(machine); }},
      {"crash in the middle of a write", 16, [&] { machine.disk.die_after(random_.below(30)); }},
      {"crash the directory", 8, [&] { fleet_.directory->crash(random_.percent(50)); }},
      {"fail a sync", 6, [&] { machine.disk.fail_next_sync = true; }},
      {"fill the disk", 6, [&] { fill_disk(machine); }},
      {"mend the disk", 12, [&] { mend_disk(machine); }},
      {"rot", 8, [&] { rot(machine, nullptr); }},
      {"rot in any file", 6, [&] { rot_any_file(machine); }},
      {"back up", 24, [&] { back_up(primary() != nullptr && random_.percent(70) ? *primary() : machine); }},
      {"restore a backup", 4, [&] { lose(machine, Loss::time); }},
      {"clone a folder", 2, [&] { lose(machine, Loss::uniqueness); }},
      {"lose a segment", 1, [&] { lose(machine, Loss::segment); }},
      {"cut a link one way", 12,
       [&] {
         fleet_.network.blocked.insert({machine.address(), any_machine().address()});
       }},
      {"heal all links", 12, [&] { fleet_.network.blocked.clear(); }},
      {"sleep", 5, [&] { sleep(machine); }},
      {"jump the clock", 6, [&] { jump_clock(machine); }},
      {"lose the machine", 1, [&] { lose(machine, Loss::machine); }},
      {"lose the store", 1, [&] { lose(machine, Loss::store); }},
      {"lose the directory", 1, [&] { lose_directory(machine); }},
  };
  const Action& action = choose(actions, random_);
  if (log::enabled(log::Level::debug)) log::debug("{}: {}{}", machine.address(), action.name, fleet_.describe());
  action.work();
}

bool Scenario::advance(Duration span, const std::function<bool()>& done) {
  return fleet_.world.run(span, [&] {
    for (Machine& machine : fleet_.machines) {
      if (!machine.surprises.empty()) fail("on {}: {}", machine.address(), machine.surprises.front());
      if (machine.is_up() && machine.disk.is_dead()) crash(machine);
    }
    if (!fleet_.directory->surprises.empty()) fail("on the directory: {}", fleet_.directory->surprises.front());
    if (!is_forked_) check_writers();
    const bool is_done = done();
    if (!newest_term().rank.same_chain(modelled_chain_) && !(is_forcing_ && is_done) && !is_forked_)
      note_fast_forward();
    return is_done;
  });
}

Machine& Scenario::any_machine() {
  return *std::next(fleet_.machines.begin(), static_cast<ptrdiff_t>(random_.below(fleet_.machines.size())));
}

SectorRange Scenario::any_range() {
  const Sector length = random_.percent(80) ? random_.between(1, 16) : random_.between(1, kDeskSectors / 2);
  const Sector unit = random_.percent(50) ? kBlockSectors : 1;
  const Sector start = round_down(random_.below(kDeskSectors - length + 1), unit);
  return {start, start + length};
}

const Term& Scenario::newest_term() {
  for (const Machine& machine : fleet_.machines) {
    const VmRecord* record = machine.is_up() ? machine->catalog.vm(kDesk) : nullptr;
    if (record != nullptr && record->term.rank >= newest_term_.rank) newest_term_ = record->term;
  }
  return newest_term_;
}

bool Scenario::is_on_main(const Machine& machine) {
  const VmRecord* record = machine.is_up() ? machine->catalog.vm(kDesk) : nullptr;
  return record != nullptr && record->term.rank.same_chain(newest_term().rank);
}

Machine* Scenario::writer() {
  const auto found = std::ranges::find_if(fleet_.machines, [&](const Machine& machine) {
    const Run* run = is_on_main(machine) ? machine->runs.find(kDesk) : nullptr;
    return run != nullptr && !run->disks.empty() && !machine->replication.at(kDesk).replica.is_overruled();
  });
  return found == fleet_.machines.end() ? nullptr : &*found;
}

Machine* Scenario::primary() {
  Machine* machine = fleet_.find(newest_term().primary);
  const bool knows =
      machine != nullptr && is_on_main(*machine) && (*machine)->catalog.vm(kDesk)->term.primary == machine->id();
  return knows ? machine : nullptr;
}

bool Scenario::on(Machine& machine, const Task& action) {
  if (!machine.is_awake()) return false;
  const Outcome error = attempt(action);
  if (error && !machine.excuses(*error)) throw Error(*error);
  return !error;
}

}  // namespace vmroam::testing
