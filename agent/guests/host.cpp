#include "agent/guests/host.hpp"

#include "agent/guests/firmware.hpp"

namespace vmroam {

void require_undiverted(const std::string& name, const Layout& layout) {
  if (const std::string missing = describe_diversions(layout.definition); !missing.empty())
    throw Error(Failure::failed, fmt::format("{} Run 'vmctl resume {}', which says what can be done.", missing, name),
                kWritesDiverted);
}

HostAbilities Host::abilities() {
  HostAbilities host = hypervisor_.abilities();
  access_.open_to(host.qemu_user);
  const bool kvm_may_return = !host.profile.kvm && ::access("/dev/kvm", F_OK) == 0;
  host.profile = machine_.publish_host(host.profile, kvm_may_return);
  return host;
}

HostAbilities Host::fresh_abilities() {
  hypervisor_.ask_abilities_again();
  return abilities();
}

std::vector<FleetHost> Host::others() const {
  std::vector<FleetHost> hosts;
  for (const Member& machine : fleet_.machines()) {
    if (machine.host && machine.id != fleet_.self()) hosts.push_back({machine.name, *machine.host});
  }
  return hosts;
}

std::optional<Guest> Host::guest_of(VmId vm, const Run& run) {
  std::optional<Guest> guest = hypervisor_.find(vm);
  return guest && guest->tag().run == run.group && guest->state() != Guest::State::gone ? guest : std::nullopt;
}

std::optional<GuestRam> Host::ram_of(const Guest& guest) const {
  const std::optional<pid_t> qemu = exports_.client_process(guest.tag().run);
  const std::optional<GuestRam::Place> place = qemu ? guest.main_memory() : std::nullopt;
  return qemu && place ? GuestRam::of(*qemu, *place) : std::nullopt;
}

DomainPlace Host::place_for(VmId vm, const std::string& group, Start start) {
  DomainPlace place;
  place.host = abilities();
  place.features_of = std::bind_front(&Hypervisor::features_of_model, &hypervisor_);
  place.tag = {vm, group, control_socket_};
  place.nbd_socket = access_.nbd_socket();
  place.nvram_file = nvram_file_of(access_, vm);
  place.tpm_socket = access_.tpm_socket(vm);
  place.has_network = [this](const std::string& name) { return hypervisor_.has_network(name); };
  place.has_volume = std::bind_front(&Hypervisor::has_volume, &hypervisor_);
  place.machine = fleet_.self();
  place.for_later = start.for_later;
  place.booting = start.booting;
  if (place.booting) {
    place.others = others();
    place.replace_custom_cpu = start.replace_custom_cpu;
    place.without = start.without;
    place.warm_memory = machine_.config().warm_memory;
    place.must_share_memory = GuestRam::must_be_shared();
  }
  return place;
}

uint64_t Host::variables_bytes_of(VmId vm) const {
  const CheckpointPtr latest = store_.pinned(vm, kLatestPin);
  const Volume* variables = latest ? latest->layout().find(kNvramVolume) : nullptr;
  return variables != nullptr ? variables->size_bytes : 0;
}

Domain Host::domain_for(VmId vm, const std::string& group, const std::string& xml, Start start) {
  DomainPlace place = place_for(vm, group, start);
  const CheckpointPtr latest = store_.pinned(vm, kLatestPin);
  hypervisor_.choose_name_and_uuid(vms_.name_of(vm), uuid_in(latest ? latest->layout().definition : xml), place);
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
  hypervisor_.try_out(domain.xml, strictness);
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

UnreplicatedWrites Host::unreplicated_writes_of(VmId vm, const Guest& guest) const {
  std::set<std::string> disks;
  if (const CheckpointPtr latest = store_.pinned(vm, kLatestPin)) {
    for (const Volume& volume : latest->layout().volumes) disks.insert(volume.name);
  }
  return unreplicated_writes_in(guest.local_xml(), disks, guest.tag().run, "virsh -c " + hypervisor_.uri());
}

}  // namespace vmroam
