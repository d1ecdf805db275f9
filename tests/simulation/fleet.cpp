#include "tests/simulation/fleet.hpp"

namespace vmroam::testing {
namespace {

// So small that segments roll, and are compacted and reused, many times in one run.
constexpr CoreLimits kSmall{32 * kKiB, {16 * kKiB, 128 * kKiB, 256 * kKiB, 256 * kKiB, 8, 128 * kKiB, 8}, 32 * kKiB};
constexpr uint32_t kFirstDirectory = 100;

Identity identity_of(uint32_t number, const std::string& name) {
  Identity identity;
  identity.self = {MachineId{number}, name, {static_cast<uint8_t>(number)}, {fmt::format("{}:{}", name, number)}};
  return identity;
}

Identity machine_identity(uint32_t number, bool has_real_keys) {
  Identity identity = identity_of(number, fmt::format("machine{}", number));
  if (!has_real_keys) return identity;
  const KeyPair keys = keys_from_seed(memory_of(number));
  identity.self.key = keys.public_key;
  identity.secret = keys.secret;
  return identity;
}

}  // namespace

Fleet::Fleet(uint64_t seed) : world(seed) {
  config.max_lag = 10s;
  config.scrub_every = 30s;
}

void Fleet::found(uint32_t count) {
  Identity server = identity_of(kFirstDirectory, "directory");
  server.self.directory_on = MachineId{1};
  for (uint32_t number = 1; number <= count; ++number) {
    Identity identity = machine_identity(number, vault_host_of != nullptr);
    identity.introductions = {server.self};
    server.introductions.push_back(identity.self);
    machines.emplace_back(network, identity);
  }
  last_number = count;
  directory.emplace(network, server).start();
  for (Machine& machine : machines) start(machine);
}

void Fleet::replace_directory(Machine& founder) {
  Identity server = identity_of(number(directory->id()) + 1, "directory");
  server.self.directory_on = founder.id();
  server.introductions = {founder.identity.self};
  founder->catalog.adopt_directory(server.self);
  directory->crash(true);
  directory.emplace(network, server).start();
}

Identity Fleet::next_identity() {
  ++last_number;
  Identity identity = machine_identity(last_number, vault_host_of != nullptr);
  identity.introductions = {directory->identity.self};
  return identity;
}

void Fleet::join_again(const Identity& identity, const MemoryFileSystem::Backup& files) {
  (*directory)->catalog.merge(identity.self);
  Machine& machine = machines.emplace_back(network, identity);
  machine.disk.restore(files);
  start(machine);
}

void Fleet::start(Machine& machine) const {
  Config its = config;
  its.max_space_bytes = machine.id() == cache ? 64 * kKiB : 0;
  machine.start(its, kSmall, vault_host_of ? vault_host_of(machine.id()) : nullptr);
}

RepairResult Fleet::repair(Machine& machine) {
  SimulatedLoop loop(world, [](const Error& error) { throw error; });
  return repair_data(
      loop, machine.disk, "/data", machine.identity, [](const std::string&) { return "desk"; }, kSmall);
}

void Fleet::isolate(const Machine& machine) {
  std::vector<std::string> others{directory->address()};
  for (const Machine& other : machines) others.push_back(other.address());
  for (const std::string& other : others)
    network.blocked.insert({{machine.address(), other}, {other, machine.address()}});
}

void Fleet::create(ByteView data) {
  Machine& first = machines.front();
  Layout layout;
  layout.put("vda", VolumeKind::disk, kDeskSectors * kSectorBytes);
  first->store.open_head(kDesk, {}, layout);
  first->store.write(kDesk, {0, sectors_for(data.size())}, data);
  first->store.close_head(kDesk, first.loop().wall_time());
  first->store.sync();
  first->replication.introduce(kDesk, "desk");
}

Machine* Fleet::find(MachineId id) {
  const auto found = std::ranges::find(machines, id, &Machine::id);
  return found == machines.end() ? nullptr : &*found;
}

std::string Fleet::describe() const {
  const auto text = [](const Mark& mark) {
    return fmt::format("{}/{}.{}", number(mark.id.writer.machine), mark.term.takeovers, mark.id.sequence);
  };
  std::string all;
  for (const Machine& machine : machines) {
    const VmRecord* record = machine.is_up() ? machine->catalog.vm(kDesk) : nullptr;
    if (record == nullptr || machine->replication.find(kDesk) == nullptr) continue;
    const Replica& replica = machine->replication.at(kDesk).replica;
    all += fmt::format("\n  {}: term {}.{} of {} from {}, latest {}, complete {}, lacks {}, head {}, current {}",
                       machine.address(), record->term.rank.takeovers, record->term.rank.handovers,
                       number(record->term.primary), record->term.base.sequence,
                       text(mark_of(replica.latest().checkpoint())), text(mark_of(replica.complete())),
                       replica.latest().missing().bytes(), machine->store.has_head(kDesk), replica.is_current());
    for (const Report* report : machine->catalog.reports(kDesk))
      all += fmt::format(" [{}: {} {}]", number(report->machine), text(report->latest), text(report->complete));
    for (const auto& [id, label] : record->labels)
      all += fmt::format(" {}={}*{}", label.name.substr(0, 10), text(label.mark), label.holders.size());
    for (const VaultLink* link : machine->vaults.all()) {
      all += fmt::format("\n    {}{}:", link->name(), link->is_in_reach() ? "" : ", out of reach");
      for (const HeldPoint& point : link->local().held)
        all += fmt::format(" {}{}", text(point.mark), point.is_safe ? "" : point.is_whole ? " (doomed)" : " (part)");
    }
  }
  return all;
}

}  // namespace vmroam::testing
