#include "tests/simulation/scenario.hpp"

#include "agent/core.hpp"
#include "common/log.hpp"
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
    limits_ = {32 * kKiB, {16 * kKiB, 128 * kKiB, 256 * kKiB, 256 * kKiB, 8, 128 * kKiB}, 4 * kKiB};
    config_.scrub_every = 30s;
    // The last machine may be a small one.
    if (count > 2 && random_.percent(30)) cache_ = machines_.back().id();
    for (Machine& machine : machines_) machine.start(config_of(machine), limits_);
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

  Config config_of(const Machine& machine) const {
    Config config = config_;
    config.max_space_bytes = machine.id() == cache_ ? 64 * kKiB : 0;
    return config;
  }

  // The newest term that anybody has made.
  const Term& newest_term() {
    for (const Machine& machine : machines_) {
      const VmRecord* record = machine.is_up() ? machine->catalog.vm(kVm) : nullptr;
      if (record != nullptr && record->term.rank >= newest_term_.rank) newest_term_ = record->term;
    }
    return newest_term_;
  }

  bool is_on_main(const Machine& machine) {
    const VmRecord* record = machine.is_up() ? machine->catalog.vm(kVm) : nullptr;
    return record != nullptr && record->term.rank.same_reign(newest_term().rank);
  }

  Machine* writer() {
    const auto found = std::ranges::find_if(machines_, [&](const Machine& machine) {
      return is_on_main(machine) && machine->runs.find(kVm) != nullptr &&
             !machine->replication.at(kVm).replica.is_overruled();
    });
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
    const uint64_t roll = random_.below(110);
    Machine& machine = any_machine();
    log::debug("roll {} for {}{}", roll, machine.address(), describe());
    if (roll >= 108) return force(machine);
    if (roll >= 105) return snapshot();
    if (roll >= 103) return rewind();
    if (roll == 102) return reserve();
    if (roll >= 100) return fill_disk(machine);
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
        if (at->runs.find(kVm) != nullptr || !is_on_main(at)) return;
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

  // The user waits for each of these, and nothing breaks meanwhile but the network. Returns whether it succeeded.
  bool perform(Machine& machine, const std::function<void(const Handover::Done&)>& begin) {
    if (!machine.is_up() || machine.disk.is_dead() || machine->replication.find(kVm) == nullptr) return false;
    machine.disk.restart();
    const auto outcome = std::make_shared<std::optional<Outcome>>();
    if (attempt([&] { begin([outcome](const Outcome& error) { outcome->emplace(error); }); })) return false;
    if (!advance(6min, [&] { return outcome->has_value(); })) fail("a command on {} never ended", machine.address());
    return !**outcome;
  }

  Machine* primary() {
    Machine& machine = machines_[number(newest_term().primary) - 1];
    return is_on_main(machine) && machine->catalog.vm(kVm)->term.primary == machine.id() ? &machine : nullptr;
  }

  void force(Machine& machine) {
    if (!is_on_main(machine)) return;
    // So that we know what the branch must hold.
    if (last_writer_ != nullptr && last_writer_->is_up()) {
      last_writer_->disk.restart();
      (*last_writer_)->store.sync();
    }
    model_.flush();
    const DiskModel::Stamps before = model_.expected(model_.whole());
    if (!perform(machine, [&](const auto& done) { machine->takeover.force(kVm, done); })) return;
    const CheckpointPtr pinned = machine->replication.at(kVm).labels.find(newest_term().base);
    const std::optional<DiskModel::Stamps> found = gather(pinned);
    if (!found || !model_.was_ever(*found)) fail("a takeover began from a checkpoint that is torn or lost");
    // Where the last takeover began is part of the branch that it left.
    if (*found != before && before != std::exchange(branched_at_, *found)) kept_.push_back(before);
    model_.jump_to(*found);
    last_writer_ = nullptr;
    ++tally_.takeovers;
  }

  // Puts a checkpoint together from all machines' stores, whether or not they are in reach.
  std::optional<DiskModel::Stamps> gather(const CheckpointPtr& checkpoint) {
    DiskModel::Stamps stamps(kDiskSectors, DiskModel::kUnknown);
    start_all();
    for (Machine& machine : machines_)
      std::ranges::transform(stamps, local_stamps(machine, checkpoint), stamps.begin(),
                             [](uint32_t a, uint32_t b) { return std::min(a, b); });
    return std::ranges::count(stamps, DiskModel::kUnknown) == 0 ? std::optional(stamps) : std::nullopt;
  }

  void snapshot() {
    Machine* machine = primary();
    const LabelId id{random_.next() | 1};
    if (machine == nullptr || !perform(*machine, [&](const auto& done) {
          (*machine)->amendments.snapshot(kVm, id, fmt::format("s{:x}", number(id)), done);
        }))
      return;
    model_.flush();
    kept_.push_back(model_.expected(model_.whole()));
    ++tally_.snapshots;
  }

  // Restores a snapshot, or adopts a branch, that the primary has whole.
  void rewind() {
    Machine* machine = primary();
    if (machine == nullptr) return;
    const auto labels = (*machine)->catalog.vm(kVm)->live_labels();
    const CheckpointPtr source =
        labels.empty() ? nullptr : (*machine)->store.pinned(kVm, label_pin(labels[random_.below(labels.size())].first));
    if (!source || !(*machine)->store.absent({kVm, source}, kEverywhere).empty() || machine->id() == cache_) return;
    const DiskModel::Stamps then = local_stamps(*machine, source);
    const Label kept{false, fmt::format("undo{:x}", random_.next()), {}, false, {}};
    const auto rewound = [&] { return (*machine)->store.pinned(kVm, kLatestPin)->manifest->rewritten_at; };
    const uint64_t before = (*machine)->store.pinned(kVm, kLatestPin) ? rewound() : 0;
    if (!perform(*machine, [&](const auto& done) { (*machine)->amendments.rewind(kVm, source, kept, done); }) ||
        rewound() == before)
      return;
    kept_.push_back(model_.expected(model_.whole()));
    model_.jump_to(then);
    last_writer_ = nullptr;
    ++tally_.restores;
  }

  void reserve() {
    if (Machine* machine = primary())
      on(*machine, [](Machine& at) {
        at->catalog.update(kVm, [](VmRecord& record) { record.set_reserved(!record.is_reserved()); });
      });
  }

  // As the agent's reserve does on a full disk, this refuses block data and lets all else through.
  void fill_disk(Machine& machine) {
    machine.disk.reported_free_bytes = machine.disk.reported_free_bytes ? std::nullopt : std::optional<uint64_t>(0);
  }

  void use_disk() {
    Machine* machine = writer();
    if (machine == nullptr) return take(any_machine());
    const std::shared_ptr<VmDisk> disk = (*machine)->runs.find(kVm)->disks.at(0);
    for (uint64_t count = random_.between(1, 6); count > 0; --count) {
      on(*machine, [&](Machine&) {
        const uint64_t roll = random_.below(10);
        const SectorRange range = any_range();
        if (roll < 4) return read(disk, range, std::make_shared<char>(), 0, model_.jumps());
        if (roll == 4) {
          disk->flush();
          return model_.flush();
        }
        if (roll != 5 && attempt([&] { (*machine)->reserve.require_room(); })) return;
        const Bytes data = model_.begin_write(range, roll == 5);
        data.empty() ? disk->zero(range) : disk->write(range, data);
        model_.acknowledge();
        ++tally_.writes;
      });
    }
  }

  // Promise 1. It goes on in the background for as long as it has to wait.
  void read(const std::shared_ptr<VmDisk>& disk, SectorRange range, const std::shared_ptr<void>& interest, int tries,
            uint64_t jumps) {
    Bytes data(range.bytes());
    nbd::Disk::Read result = tries == 0 ? disk->try_read(range, data) : nbd::Disk::Read::needs_disk;
    if (result == nbd::Disk::Read::needs_disk) result = disk->read(range, data);
    if (result == nbd::Disk::Read::done) {
      if (model_.jumps() == jumps && DiskModel::stamps_in(data, range) != model_.expected(range))
        fail("a read of sectors {} to {} gave old data", range.start, range.end);
      tally_.fetched_reads += tries > 0 ? 1 : 0;
      return;
    }
    disk->fetch(range, interest, [this, disk, range, interest, tries, jumps](const Outcome& error) {
      Outcome failure = error ? error : attempt([&] { read(disk, range, interest, tries + 1, jumps); });
      if (failure && failure->system_error() != ESHUTDOWN && model_.jumps() == jumps) throw Error(*failure);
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
    const CheckpointPtr latest = machine->store.pinned(kVm, kLatestPin);
    if (cut && machine->catalog.vm(kVm)->term.primary == machine.id() &&
        !machine->replication.at(kVm).replica.is_current()) {
      // Nothing of its term had been flushed, not even the map that it began from, which it fetches again.
      last_writer_ = nullptr;
      return model_.lose_unflushed();
    }
    // A cache may have evicted what it wrote.
    const std::optional<DiskModel::Stamps> gathered = machine.id() == cache_ ? gather(latest) : std::nullopt;
    model_.recover(gathered ? *gathered : local_stamps(machine, latest), !cut);
    if (random_.percent(50)) machine.crash(false);
  }

  void start(Machine& machine) {
    machine.disk.restart();
    machine.start(config_of(machine), limits_);
    // Promise 6: a machine is listed as holder only of what it has made durable.
    const Mark promised = promised_[machine.id()];
    const CheckpointPtr latest = machine->store.pinned(kVm, kLatestPin);
    const bool whole = latest && machine->store.absent({kVm, latest}, kEverywhere).empty();
    if (machine.id() != cache_ &&
        promised.belongs_to(machine->catalog.vm(kVm) != nullptr ? machine->catalog.vm(kVm)->term : Term()) &&
        promised.newer_than(mark_of(whole ? latest : machine->store.pinned(kVm, kCompletePin))))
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
      std::set<std::pair<uint32_t, MachineId>> reigns_with_a_writer;
      for (Machine& machine : machines_) {
        if (!machine.surprises.empty()) fail("on {}: {}", machine.address(), machine.surprises.front());
        if (machine.is_up() && machine.disk.is_dead()) crash(machine);
        // Promise 2. One that has been overruled, and has not heard so, writes only a branch.
        const Run* run = machine.is_up() ? machine->runs.find(kVm) : nullptr;
        if (run != nullptr && !reigns_with_a_writer.insert({run->term.takeovers, run->term.forcer}).second)
          fail("two machines can write at once");
      }
      newest_term();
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
      const VmRecord* record = machine.is_up() ? machine->catalog.vm(kVm) : nullptr;
      if (record == nullptr || machine->replication.find(kVm) == nullptr) continue;
      const Replica& replica = machine->replication.at(kVm).replica;
      all += fmt::format("\n  {}: term {}.{} of {} from {}, latest {}, complete {}, lacks {}, head {}, current {}",
                         machine.address(), record->term.rank.takeovers, record->term.rank.handovers,
                         number(record->term.primary), record->term.base.sequence,
                         text(mark_of(replica.latest().checkpoint())), text(mark_of(replica.complete())),
                         replica.latest().lacking().bytes(), machine->store.has_head(kVm), replica.is_current());
      for (const Report* report : machine->catalog.reports(kVm))
        all += fmt::format(" [{}: {} {}]", number(report->machine), text(report->latest), text(report->complete));
      for (const auto& [id, label] : record->labels)
        all += fmt::format(" {}={}*{}", label.name.substr(0, 10), text(label.mark), label.holders.size());
    }
    return all;
  }

  void converge() {
    network_.faults = {};
    network_.blocked.clear();
    for (Machine& machine : machines_) {
      machine.disk.restart();
      machine.disk.reported_free_bytes.reset();
    }
    start_all();
    for (Machine& machine : machines_) {
      for (const Machine& peer : machines_) machine->replication.services().links.set(peer.id(), {});
    }
    const auto current = [&](Machine& machine) {
      const VmRecord* record = machine->catalog.vm(kVm);
      const auto is_whole = [&](const auto& entry) { return entry.second.holders.contains(machine.id()); };
      if (record == nullptr || (*directory_)->catalog.vm(kVm) == nullptr || *record != *(*directory_)->catalog.vm(kVm))
        return false;
      if (machine.id() == cache_)
        return machine->replication.at(kVm).replica.is_current() && !machine->store.is_dirty(kVm);
      if (!std::ranges::all_of(record->labels, is_whole)) return false;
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
      if (machine.id() == cache_) continue;
      const DiskModel::Stamps now = local_stamps(machine, machine->store.pinned(kVm, kCompletePin));
      if (now != model_.expected(model_.whole())) fail("{} ended with other data", machine.address());
      // Promise 6: each snapshot, and all that a takeover or a restore left behind, is still there.
      std::vector<DiskModel::Stamps> labelled;
      for (const auto& [id, label] : machine->catalog.vm(kVm)->labels)
        labelled.push_back(local_stamps(machine, machine->store.pinned(kVm, label_pin(id))));
      for (const DiskModel::Stamps& disk : kept_) {
        if (std::ranges::count(labelled, disk) == 0)
          fail("{} lacks a snapshot or a branch{}", machine.address(), describe());
      }
    }
    if (Machine* machine = primary())
      (*machine)->catalog.update(kVm, [](VmRecord& record) { record.set_reserved(false); });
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
  MachineId cache_ = MachineId::none;
  Term newest_term_{{}, MachineId{1}, {}, {}};
  std::vector<DiskModel::Stamps> kept_;
  DiskModel::Stamps branched_at_;
  Machine* last_writer_ = nullptr;
  std::map<MachineId, Mark> promised_;
  std::optional<Node<Directory>> directory_;
  std::deque<Machine> machines_;
};

}  // namespace

Tally run_scenario(uint64_t seed) { return Scenario(seed).run(); }

}  // namespace vmroam::testing
