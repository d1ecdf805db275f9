#include "tests/simulation/scenario.hpp"

#include "agent/core.hpp"
#include "directory-server/directory.hpp"
#include "tests/simulation/node.hpp"
#include "tests/support/disk_model.hpp"

namespace vmroam::testing {
namespace {

using Machine = Node<Core>;

constexpr VmId kVm{7};
constexpr Sector kDiskSectors = 384;
constexpr int kSteps = 150;

Identity identity_of(uint32_t number, const std::string& name) {
  Identity identity;
  identity.self = {MachineId{number}, name, {static_cast<uint8_t>(number)}, {name + ":1"}, 0, false, MachineId::none};
  return identity;
}

class Scenario {
 public:
  explicit Scenario(uint64_t seed) : world_(seed), network_(world_), random_(world_.random) {
    const auto count = static_cast<uint32_t>(random_.percent(70) ? 3 : random_.between(2, 5));
    Identity directory = identity_of(100, "directory");
    directory.self.directory_on = MachineId{1};
    // Machines know only the directory, which introduces them.
    for (uint32_t number = 1; number <= count; ++number) {
      Identity identity = identity_of(number, fmt::format("machine{}", number));
      identity.introductions = {directory.self};
      directory.introductions.push_back(identity.self);
      network_.sites[machines_.emplace_back(network_, identity).address()] = static_cast<int>(random_.below(2));
    }
    directory_.emplace(network_, directory).start();
    config_.max_lag = std::chrono::seconds(random_.between(1, 20));
    limits_ = {32 * kKiB, {16 * kKiB, 128 * kKiB, 256 * kKiB, 256 * kKiB}};
    for (Machine& machine : machines_) machine.start(config_, limits_);
  }

  Tally run() {
    create();
    network_.faults = {random_.percent(30) ? 0 : random_.below(8), random_.below(4), random_.below(4)};
    for (int step = 0; step < kSteps; ++step) {
      act();
      advance(Duration(random_.below(random_.percent(10) ? 4'000'000 : 100'000)), [] { return false; });
      check_replicas();
    }
    converge();
    tally_.events = world_.events_run();
    return tally_;
  }

 private:
  Machine& any_machine() { return machines_[random_.below(machines_.size())]; }

  Machine* writer() {
    const auto found = std::ranges::find_if(
        machines_, [](const Machine& machine) { return machine.is_up() && machine->runs.find(kVm) != nullptr; });
    return found == machines_.end() ? nullptr : &*found;
  }

  SectorRange any_range() {
    const Sector length = random_.percent(80) ? random_.between(1, 16) : random_.between(1, kDiskSectors / 2);
    const Sector start = round_down(random_.below(kDiskSectors - length + 1), random_.percent(50) ? kBlockSectors : 1);
    return {start, start + length};
  }

  void create() {
    Machine& first = machines_.front();
    Layout layout;
    layout.put("vda", VolumeKind::disk, kDiskSectors * kSectorBytes);
    first->store.open_head(kVm, {}, layout);
    const SectorRange range{0, kDiskSectors * 3 / 4};
    first->store.write(kVm, range, model_.begin_write(range, false));
    first->store.close_head(kVm, first.loop().wall_time());
    first->store.sync();
    model_.flush();
    first->replication.introduce(kVm, "desk");
  }

  void act() {
    const uint64_t roll = random_.below(100);
    Machine& machine = any_machine();
    if (roll < 50) return use_disk();
    if (roll < 66) return take(machine);
    if (roll < 70 && writer() != nullptr) return on(*writer(), [](Machine& at) { at->runs.end(kVm); });
    if (roll < 74) return machine.disk.die_after(random_.below(30));
    if (roll < 77) return crash(machine);
    if (roll < 79) return go_down(machine);
    if (roll < 89) return start_all();
    if (roll < 91) return directory_->crash(random_.percent(50));
    if (roll < 94) return static_cast<void>(network_.blocked.insert({machine.address(), any_machine().address()}));
    if (roll < 97) return network_.blocked.clear();
    const MachineId peer = any_machine().id();
    const PeerSettings settings{random_.percent(70) ? std::optional(LinkKind::metered) : std::nullopt,
                                random_.below(2) * 50'000, ""};
    if (peer != machine.id()) on(machine, [&](Machine& at) { at->replication.services().links.set(peer, settings); });
  }

  // Only the machine's dying disk may make it fail.
  static void on(Machine& machine, const std::function<void(Machine&)>& action) {
    if (!machine.is_up() || machine.disk.is_dead()) return;
    const Outcome error = attempt([&] { action(machine); });
    if (error && !machine.disk.is_dead()) throw Error(*error);
  }

  void take(Machine& machine) {
    on(machine, [&](Machine& at) {
      const auto begin = [this, &at] {
        if (at->runs.find(kVm) != nullptr) return;
        if (last_writer_ != &at) model_.flush();  // a handover makes all before it durable
        tally_.handovers += last_writer_ != &at ? 1 : 0;
        last_writer_ = &at;
        at->runs.begin(kVm, RunKind::attached);
      };
      at->handover.acquire(
          kVm, {random_.percent(70) ? Handover::Blocks::must_be_in_reach : Handover::Blocks::may_be_anywhere}, begin,
          [](const Outcome&) {});
    });
  }

  void use_disk() {
    Machine* machine = writer();
    if (machine == nullptr) return take(any_machine());
    const std::shared_ptr<VmDisk> disk = (*machine)->runs.find(kVm)->disks.at(0);
    for (uint64_t count = random_.between(1, 6); count > 0; --count) {
      on(*machine, [&](Machine&) {
        const uint64_t roll = random_.below(10);
        const SectorRange range = any_range();
        if (roll < 4) return read(disk, range, std::make_shared<char>(), 0);
        if (roll == 4) {
          disk->flush();
          return model_.flush();
        }
        const Bytes data = model_.begin_write(range, roll == 5);
        data.empty() ? disk->zero(range) : disk->write(range, data);
        model_.acknowledge();
        ++tally_.writes;
      });
    }
  }

  // Promise 1. It goes on in the background for as long as it has to wait.
  void read(const std::shared_ptr<VmDisk>& disk, SectorRange range, const std::shared_ptr<void>& interest, int tries) {
    Bytes data(range.bytes());
    nbd::Disk::Read result = tries == 0 ? disk->try_read(range, data) : nbd::Disk::Read::needs_disk;
    if (result == nbd::Disk::Read::needs_disk) result = disk->read(range, data);
    if (result == nbd::Disk::Read::done) {
      if (DiskModel::stamps_in(data, range) != model_.expected(range))
        fail("a read of sectors {} to {} gave old data", range.start, range.end);
      tally_.fetched_reads += tries > 0 ? 1 : 0;
      return;
    }
    disk->fetch(range, interest, [this, disk, range, interest, tries](const Outcome& error) {
      Outcome failure = error ? error : attempt([&] { read(disk, range, interest, tries + 1); });
      if (failure && failure->system_error() != ESHUTDOWN) throw Error(*failure);
    });
  }

  void crash(Machine& machine) {
    if (!machine.is_up()) return;
    const bool cut = random_.percent(50);
    promised_[machine.id()] =
        machine->replication.find(kVm) != nullptr ? machine->replication.at(kVm).replica.report().complete : Mark{};
    machine.crash(cut);
    ++tally_.crashes;
    if (last_writer_ != &machine) return;
    // Promise 3. We look at once, since the model must know where to go on from.
    start(machine);
    model_.recover(local_stamps(machine, machine->store.pinned(kVm, kLatestPin)), !cut);
    if (random_.percent(50)) machine.crash(false);
  }

  void start(Machine& machine) {
    machine.disk.restart();
    machine.start(config_, limits_);
    // Promise 6: a machine is listed as holder only of what it has made durable.
    const Mark promised = promised_[machine.id()];
    const CheckpointPtr latest = machine->store.pinned(kVm, kLatestPin);
    const bool whole = latest && machine->store.absent({kVm, latest}, kEverywhere).empty();
    if (promised.newer_than(mark_of(whole ? latest : machine->store.pinned(kVm, kCompletePin))))
      fail("{} lost a checkpoint that it had reported", machine.address());
  }

  void start_all() {
    if (!directory_->is_up()) directory_->start();
    for (Machine& machine : machines_) {
      if (!machine.is_up()) start(machine);
    }
  }

  void go_down(Machine& machine) {
    const auto parked = std::make_shared<bool>(false);
    on(machine, [&](Machine& at) { at->handover.park_all([parked] { *parked = true; }); });
    advance(20s, [&] { return *parked || !machine.is_up(); });
    on(machine, [](Machine& at) { at->mesh.routes().leave(); });
    crash(machine);
  }

  static DiskModel::Stamps local_stamps(Machine& machine, const CheckpointPtr& checkpoint) {
    DiskModel::Stamps stamps(kDiskSectors, DiskModel::kUnknown);
    RangeSet absent;
    for (const Piece& piece : machine->store.absent({kVm, checkpoint}, kEverywhere)) absent.assign(piece.range);
    absent.visit_gaps({0, kDiskSectors}, {}, [&](SectorRange range) {
      Bytes data(range.bytes());
      if (machine->store.read({kVm, checkpoint}, range, data, Patience::wait).status != ReadResult::Status::done)
        fail("{} cannot read what it holds", machine.address());
      std::ranges::copy(DiskModel::stamps_in(data, range), stamps.begin() + static_cast<ptrdiff_t>(range.start));
    });
    return stamps;
  }

  bool advance(Duration span, const std::function<bool()>& done) {
    return world_.run(span, [&] {
      size_t heads = 0;
      for (Machine& machine : machines_) {
        if (!machine.surprises.empty()) fail("on {}: {}", machine.address(), machine.surprises.front());
        if (machine.is_up() && machine.disk.is_dead()) crash(machine);
        heads += machine.is_up() && machine->store.has_head(kVm) ? 1 : 0;
      }
      if (heads > 1) fail("two machines can write at once");  // promise 2
      if (!directory_->surprises.empty()) fail("on the directory: {}", directory_->surprises.front());
      return done();
    });
  }

  // Promise 4.
  void check_replicas() {
    for (Machine& machine : machines_) {
      const CheckpointPtr complete = machine.is_up() ? machine->store.pinned(kVm, kCompletePin) : nullptr;
      if (!complete) continue;
      if (!model_.was_ever(local_stamps(machine, complete)))
        fail("the complete checkpoint of {} is torn", machine.address());
      ++tally_.checkpoints_checked;
    }
  }

  std::string describe() {
    const auto text = [](const Mark& mark) {
      return fmt::format("{}/{}.{}", number(mark.id.writer.machine), mark.term.takeovers, mark.id.sequence);
    };
    std::string all;
    for (Machine& machine : machines_) {
      const VmRecord* record = machine->catalog.vm(kVm);
      if (record == nullptr) continue;
      const Replica& replica = machine->replication.at(kVm).replica;
      all += fmt::format("\n  {}: term {}.{} of {} from {}, latest {}, complete {}, lacks {}, head {}, current {}",
                         machine.address(), record->term.rank.takeovers, record->term.rank.handovers,
                         number(record->term.primary), record->term.base.sequence,
                         text(mark_of(replica.latest().checkpoint())), text(mark_of(replica.complete())),
                         replica.latest().lacking().bytes(), machine->store.has_head(kVm), replica.is_current());
      for (const Report* report : machine->catalog.reports(kVm))
        all += fmt::format(" [{}: {} {}]", number(report->machine), text(report->latest), text(report->complete));
    }
    return all;
  }

  void converge() {
    network_.faults = {};
    network_.blocked.clear();
    for (Machine& machine : machines_) machine.disk.restart();
    start_all();
    for (Machine& machine : machines_) {
      for (const Machine& peer : machines_) machine->replication.services().links.set(peer.id(), {});
    }
    const auto current = [&](Machine& machine) {
      const CheckpointPtr complete = machine->store.pinned(kVm, kCompletePin);
      return complete && !machine->store.is_dirty(kVm) &&
             complete->id == mark_of((*directory_)->block_maps.latest(kVm)).id &&
             machine->catalog.vm(kVm)->term == (*directory_)->catalog.vm(kVm)->term &&
             machine->replication.at(kVm).replica.is_current() &&
             complete->id == machine->store.pinned(kVm, kLatestPin)->id;
    };
    if (!advance(90s, [&] { return std::ranges::all_of(machines_, current); }))
      fail("the fleet did not converge{}", describe());
    for (Machine& machine : machines_) {
      if (local_stamps(machine, machine->store.pinned(kVm, kCompletePin)) != model_.expected(model_.whole()))
        fail("{} ended with other data", machine.address());
    }
    // Whatever happened, the VM can still go anywhere.
    Machine& last = any_machine();
    const auto outcome = std::make_shared<std::optional<Outcome>>();
    advance(15s, [] { return false; });
    last->handover.acquire(
        kVm, {}, [] {}, [outcome](const Outcome& error) { outcome->emplace(error); });
    if (!advance(6min, [&] { return outcome->has_value(); })) fail("a last handover never ended");
    if (**outcome) fail("a last handover to {} failed: {}{}", last.address(), (**outcome)->what(), describe());
  }

  World world_;
  Network network_;
  Random& random_;
  Config config_;
  CoreLimits limits_;
  DiskModel model_{kDiskSectors};
  Tally tally_;
  Machine* last_writer_ = nullptr;
  std::map<MachineId, Mark> promised_;
  std::optional<Node<Directory>> directory_;
  std::deque<Machine> machines_;
};

}  // namespace

Tally run_scenario(uint64_t seed) { return Scenario(seed).run(); }

}  // namespace vmroam::testing
