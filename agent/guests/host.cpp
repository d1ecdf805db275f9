#include "agent/guests/host.hpp"

#include "agent/guests/firmware.hpp"
#include "agent/nbd/connection.hpp"
#include "common/log.hpp"

namespace vmroam {
namespace {

// There may be gigabytes to sync.
constexpr Duration kSyncTimeout = 10min;

}  // namespace

void LogReporter::notice(const std::string& text) { log::info("{}", text); }

void require_undiverted(const std::string& name, const Layout& layout) {
  if (const std::string missing = describe_diversions(layout.definition); !missing.empty())
    throw Error(Failure::failed, fmt::format("{} Run 'vmctl resume {}', which says what can be done.", missing, name),
                kWritesDiverted);
}

Host::Host(EventLoop& loop_in, Core& core_in, Paths paths_in)
    : loop(loop_in),
      core(core_in),
      paths(std::move(paths_in)),
      hypervisor(core.config.libvirt_uri, paths.control_socket()),
      access(paths, core.catalog.self(),
             [this](int fd) { nbd::serve_connection(fd, core.exports, nbd::Listing::hidden); }),
      pages(real_file_system(), paths.data + "/memory", core.config.memory_cache_bytes),
      channels(loop, core.catalog, core.mesh, core.bulk_messages) {
  core.hashes.elsewhere = [this](uint64_t hash, ByteSpan page) { return pages.find(hash, page); };
}

std::timed_mutex& Host::mutex_of(VmId vm) {
  const std::lock_guard lock(mutex_);
  return vm_mutexes_[vm];
}

std::pair<std::unique_lock<std::timed_mutex>, PageHistory*> Host::history_of(VmId vm, MachineId peer,
                                                                             Duration timeout) {
  std::unique_lock lock(mutex_);
  auto& [mutex, history] = histories_[{vm, peer}];
  lock.unlock();
  std::unique_lock ours(mutex, timeout);
  PageHistory* result = ours ? &history : nullptr;
  return {std::move(ours), result};
}

std::optional<Run> Host::run_of(VmId vm) {
  return loop.call([&] {
    const Run* run = core.runs.find(vm);
    return run == nullptr ? std::nullopt : std::optional(*run);
  });
}

VmRecord Host::record_of(VmId vm) {
  return loop.call([&] {
    const VmRecord* record = core.catalog.vm(vm);
    if (record == nullptr) fail("the VM has been deleted.");
    return *record;
  });
}

std::string Host::name_of(VmId vm) {
  return loop.call([&] { return core.catalog.name_of(vm); });
}
std::string Host::name_of(MachineId machine) {
  return loop.call([&] { return core.catalog.name_of(machine); });
}
Config Host::config() {
  return loop.call([&] { return core.config; });
}

HostAbilities Host::abilities() {
  HostAbilities host = hypervisor.abilities();
  access.open_to(host.qemu_user);
  const bool kvm_may_return = !host.profile.kvm && ::access("/dev/kvm", F_OK) == 0;
  loop.call([&] {
    core.catalog.publish_self([&](Member& self) {
      if (kvm_may_return && self.host) host.profile.kvm_cpu = self.host->kvm_cpu;
      self.host = host.profile;
    });
  });
  return host;
}

HostAbilities Host::fresh_abilities() {
  hypervisor.ask_abilities_again();
  return abilities();
}

std::vector<FleetHost> Host::others() {
  return loop.call([&] {
    std::vector<FleetHost> hosts;
    for (const Member* machine : core.catalog.machines()) {
      if (machine->host && machine->id != core.catalog.self())
        hosts.push_back({core.catalog.name_of(machine->id), *machine->host});
    }
    return hosts;
  });
}

std::optional<Guest> Host::guest_of(VmId vm, const Run& run) {
  std::optional<Guest> guest = hypervisor.find(vm);
  return guest && guest->tag().run == run.group && guest->state() != Guest::State::gone ? guest : std::nullopt;
}

std::optional<GuestRam> Host::ram_of(const Guest& guest) const {
  const std::optional<pid_t> qemu = core.exports.client_process(guest.tag().run);
  const std::optional<GuestRam::Place> place = qemu ? guest.main_memory() : std::nullopt;
  return qemu && place ? GuestRam::of(*qemu, *place) : std::nullopt;
}

DomainPlace Host::place_for(VmId vm, const std::string& group, Start start) {
  DomainPlace place;
  place.host = abilities();
  place.features_of = std::bind_front(&Hypervisor::features_of_model, &hypervisor);
  place.tag = {vm, group, paths.control_socket()};
  const Firmware firmware(*this, vm);
  place.nbd_socket = access.nbd_socket();
  place.nvram_file = firmware.nvram_file();
  place.tpm_socket = access.tpm_socket(vm);
  place.has_network = [this](const std::string& name) { return hypervisor.has_network(name); };
  place.has_volume = std::bind_front(&Hypervisor::has_volume, &hypervisor);
  place.machine = core.catalog.self();
  place.for_later = start.for_later;
  place.booting = start.booting;
  if (place.booting) {
    place.others = others();
    place.replace_custom_cpu = start.replace_custom_cpu;
    place.without = start.without;
    place.warm_memory = config().warm_memory;
    place.must_share_memory = GuestRam::must_be_shared();
  }
  return place;
}

uint64_t Host::variables_bytes_of(VmId vm) const {
  const CheckpointPtr latest = core.store.pinned(vm, kLatestPin);
  const Volume* variables = latest ? latest->layout().find(kNvramVolume) : nullptr;
  return variables != nullptr ? variables->size_bytes : 0;
}

Domain Host::domain_for(VmId vm, const std::string& group, const std::string& xml, Start start) {
  DomainPlace place = place_for(vm, group, start);
  const CheckpointPtr latest = core.store.pinned(vm, kLatestPin);
  hypervisor.find_room(name_of(vm), uuid_in(latest ? latest->layout().definition : xml), place);
  place.variables_bytes = start.new_firmware ? 0 : variables_bytes_of(vm);
  return make_domain(xml, place);
}

Domain Host::sample_domain(const std::string& definition, uint64_t variables_bytes) {
  DomainPlace place = place_for(VmId::none, "sample", {.booting = true, .for_later = true});
  place.name = name_in(definition);
  place.uuid = uuid_in(definition);
  place.variables_bytes = variables_bytes;
  place.must_share_memory = false;
  return make_domain(definition, place);
}

std::vector<std::string> Host::try_definition(const std::string& definition, uint64_t variables_bytes,
                                              Hypervisor::Strictness strictness) {
  const Domain domain = sample_domain(definition, variables_bytes);
  if (domain.firmware.tpm) require_swtpm();
  hypervisor.try_out(domain.xml, strictness);
  return domain.notices;
}

std::vector<std::string> Host::try_definition(VmId vm, const std::string& definition,
                                              Hypervisor::Strictness strictness) {
  return try_definition(definition, variables_bytes_of(vm), strictness);
}

void Host::require_no_worse(VmId vm, const std::string& definition, const std::string& original) {
  const Outcome error = attempt([&] { try_definition(vm, definition); });
  if (error && !attempt([&] { try_definition(vm, original); })) throw Error(*error);
}

Strays Host::strays_of(VmId vm, const Guest& guest) {
  std::set<std::string> disks;
  if (const CheckpointPtr latest = core.store.pinned(vm, kLatestPin)) {
    for (const Volume& volume : latest->layout().volumes) disks.insert(volume.name);
  }
  return strays_in(guest.local_xml(), disks, guest.tag().run, "virsh -c " + hypervisor.uri());
}

MachineId Host::host_of_guest(VmId vm) {
  return loop.call([&] {
    const VmRecord* record = core.catalog.vm(vm);
    const Activity activity = record != nullptr ? core.runs.activity_on(record->term.primary, vm) : Activity::stopped;
    return activity == Activity::stopped || activity == Activity::attached ? MachineId::none : record->term.primary;
  });
}

void Host::complete(const std::function<void(const Handover::Done&)>& start) {
  const std::optional<Outcome> outcome = loop.await<Outcome>(loop.now() + kSyncTimeout, start);
  if (!outcome) fail("that has not finished within ten minutes. Is this machine's disk hanging?");
  if (*outcome) throw Error(**outcome);
}

void Host::acquire(VmId vm, const Handover::Terms& terms, const Task& then) {
  // With no deadline of our own, for `then` may refer to our caller's variables.
  const Outcome error =
      *loop.await<Outcome>(kNever, [&](const auto& done) { core.handover.acquire(vm, terms, then, done); });
  if (error) throw Error(*error);
}

Mark Host::checkpoint(VmId vm) {
  const auto made = loop.await<std::pair<Outcome, Mark>>(loop.now() + kSyncTimeout, [&](const auto& done) {
    core.replication.at(vm).replica.checkpoint([done](const Outcome& error, const Mark& mark) { done({error, mark}); });
  });
  if (!made) fail("this machine's disk has not finished syncing. Try again.");
  if (made->first) throw Error(*made->first);
  return made->second;
}

}  // namespace vmroam
