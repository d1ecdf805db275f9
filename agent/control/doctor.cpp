// `vmctl doctor`, as far as it takes a running agent.
#include <unistd.h>

#include <filesystem>
#include <future>

#include "agent/control/commands.hpp"
#include "agent/control/describe.hpp"
#include "agent/links/port_probe.hpp"
#include "common/link/doctor_report.hpp"
#include "common/os/process.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam::commands {
namespace {

constexpr unsigned long kOldestQemu = 7'002'000;
constexpr uint64_t kComfortableSpace = 2 * kGiB;
constexpr const char* kHookFolder = "/etc/libvirt/hooks/qemu.d";

void check_kvm(const HostAbilities& host, DoctorReport& report) {
  const std::string slow = ", so guests run under software emulation, which is much slower.";
  if (host.profile.kvm) return report.fine("kvm", "libvirt can use it.");
  if (::access("/dev/kvm", F_OK) != 0) {
    return report.warning("kvm", "there is no /dev/kvm" + slow,
                          "Turn on virtualisation (VT-x or SVM) in the firmware's setup, and restart.");
  }
  if (::access("/dev/kvm", R_OK | W_OK) != 0)
    return report.warning(
        "kvm", "you may not use /dev/kvm" + slow,
        "Log in at this machine's own screen. Or: sudo adduser $USER kvm, and then restart the machine.");
  report.warning("kvm", "QEMU cannot use /dev/kvm" + slow,
                 "Stop other hypervisors. Inside a VM, turn on nested virtualisation.");
}

void check_hook(DoctorReport& report) {
  std::error_code none;
  for (const auto& entry : std::filesystem::directory_iterator(kHookFolder, none)) {
    if (entry.path().filename().string().find("vmroam") != std::string::npos &&
        ::access(entry.path().c_str(), X_OK) == 0)
      return report.fine("hook", fmt::format("it is in {}.", kHookFolder));
  }
  report.warning("hook", "it is not installed, so virt-manager cannot start your VMs. vmctl can.",
                 fmt::format("sudo install -D {} {}/vmroam, and then restart libvirtd.",
                             sibling_program("vmroam-qemu-hook"), kHookFolder));
}

void check_restore(Call& call, DoctorReport& report) {
  using Repeat = RestoreTrial::Repeat;
  std::string failure;
  if (const Outcome error =
          attempt([&] { failure = call.restore_trial.run(call.flag("trial") ? Repeat::always : Repeat::if_failed); }))
    failure = error->what();
  if (failure.empty())
    return report.fine("restore", "a guest's memory has been restored here, with this libvirt and QEMU.");
  report.problem("restore", failure,
                 "Upgrade vmroam, or go back to the libvirt and QEMU that worked. Until then, shut guests down rather "
                 "than suspend them, and bring them here with --cold.");
}

void check_cpu(Call& call, const HostAbilities& host, DoctorReport& report) {
  FleetCpu cpu;
  attempt([&] {
    cpu = choose_fleet_cpu(host.profile.kvm, host, call.host.others(),
                           std::bind_front(&Hypervisor::features_of_model, &call.hypervisor));
  });
  if (cpu.model.empty()) {
    return report.warning("cpu",
                          "libvirt does not say what this machine's CPU has, so guests that boot here may not move.",
                          "Name a model that all your machines have, with 'vmctl edit VM'.");
  }
  std::vector<std::string> findings{
      fmt::format("guests that boot here get a {} with {} more features.", cpu.model, cpu.added_features.size())};
  for (const Member& machine : call.fleet.machines()) {
    if (!machine.host)
      findings.push_back(fmt::format("{} does not count, as it has never reached libvirt.", machine.name));
  }
  findings.insert(findings.end(), cpu.left_out.begin(), cpu.left_out.end());
  if (!cpu.of_other_vendor.empty()) findings.push_back("Also, " + other_vendor_warning(cpu.of_other_vendor));
  if (cpu.left_out.empty() && cpu.of_other_vendor.empty()) return report.fine("cpu", joined(findings, " "));
  report.warning("cpu", joined(findings, " "), "'vmctl resume VM --cold' works between any two machines.");
}

void check_optional_parts(const HostAbilities& host, DoctorReport& report) {
  if (!host.displays.contains("spice")) {
    report.warning(
        "spice", "QEMU lacks it, so guests boot with VNC and no sound, and one that runs with SPICE cannot move here.",
        "On Debian 13: sudo apt install qemu-system-modules-spice");
  }
  if (host.firmware.empty())
    report.warning("uefi", "no firmware is installed, so a VM with UEFI cannot run here.", "sudo apt install ovmf");
}

std::optional<HostProfile> check_hypervisor(Call& call, DoctorReport& report) {
  HostAbilities host;
  if (const Outcome error = attempt([&] { host = call.host.fresh_abilities(); })) {
    report.warning("libvirt", fmt::format("this machine can keep VMs but not run them: {}", error->what()),
                   "sudo apt install libvirt-daemon qemu-system-x86. For qemu:///system, also install "
                   "libvirt-daemon-system and join the group libvirt.");
    return std::nullopt;
  }
  report.fine("libvirt", fmt::format("it answers at {}.", call.hypervisor.uri()));
  const std::string version =
      fmt::format("it is version {}.{}.", host.qemu_version / 1'000'000, host.qemu_version / 1000 % 1000);
  host.qemu_version >= kOldestQemu ? report.fine("qemu", version)
                                   : report.problem("qemu", version, "Install QEMU 7.2 or later.");
  check_kvm(host, report);
  if (host.qemu_user && call.machine.config().warm_memory) {
    report.fine("warm memory",
                "QEMU runs as another user, so each look at a guest's memory is a brief migration. For that second or "
                "so, libvirt cannot plug devices in or save the guest. No pages go early to a vault.");
  }
  check_cpu(call, host, report);
  check_optional_parts(host, report);
  check_restore(call, report);
  check_hook(report);
  return host.profile;
}

void check_space(Call& call, DoctorReport& report) {
  uint64_t coming = 0;
  for (const BlockLocations& vm : call.status.locate_all())
    coming += vm.is_cache(vm.self) ? 0 : vm.bytes_missing_on(vm.self);
  const uint64_t free = real_file_system().free_bytes(call.paths.data);
  const std::string finding =
      fmt::format("{} is free in {}{}.", format_size(free), call.paths.data,
                  coming == 0 ? "" : fmt::format(", and {} is yet to come", format_size(coming)));
  const std::string fix =
      "Remove files there, delete snapshots, or make this machine a cache: vmctl config set max_space SIZE";
  if (call.store.is_full() || free < coming) return report.problem("space", finding, fix);
  free < coming + kComfortableSpace ? report.warning("space", finding, fix) : report.fine("space", finding);
}

void check_mirrors(Call& call, DoctorReport& report) {
  for (const auto& [vm, cause] : call.mirrors.refusals()) {
    report.warning("memory",
                   fmt::format("{} moves to and from here several times more slowly than it could, because {}.",
                               call.vms.name_of(vm), cause),
                   "Free some space, or allow more: vmctl config set memory_cache SIZE");
  }
}

void check_listening(Call& call, DoctorReport& report) {
  const auto warn = [&](const char* key, const Address& address, const std::string& finding) {
    report.warning(
        key, finding,
        fmt::format("Connect that network, or listen on all: vmctl config set {} '*:{}' && vmctl down && vmctl up", key,
                    address.port));
  };
  const Config config = call.machine.config();
  const std::string trouble = call.machine.health().listening_trouble;
  if (!trouble.empty()) warn("listen", config.listen, trouble);
  const std::optional<Member> directory = call.fleet.directory();
  const bool has_directory = directory && directory->directory_on == call.fleet.self();
  if (has_directory && is_absent(config.directory_listen))
    warn("directory_listen", config.directory_listen, absence_report(config.directory_listen));
}

using PortProbes = std::vector<std::future<PortState>>;

// Begins to find out why a member is out of reach, if it is.
PortProbes probe_ports(const Contact& contact) {
  PortProbes probes;
  for (const std::string& address : contact.is_in_reach ? std::vector<std::string>() : contact.addresses())
    probes.push_back(std::async(std::launch::async, probe_port, parse_address(address), 2s));
  return probes;
}

void check_contact(const Contact& contact, PortProbes& probes, DoctorReport& report) {
  const std::string name = contact.member.is_directory() ? "directory" : "peer " + contact.machine;
  const std::string where = joined(contact.addresses(), " or ");
  if (!contact.trouble.empty()) return report.problem(name, "it answers, but cannot be used.", contact.trouble);
  if (contact.is_relayed) {
    return report.warning(
        name, "it is reached only through the directory, which is slower.",
        fmt::format(
            "Open or forward the TCP port of {}, and advertise that there: vmctl config set advertise HOST:PORT",
            where));
  }
  if (contact.is_in_reach) {
    return report.fine(name, contact.member.is_directory()
                                 ? fmt::format("it is in reach, on {}.", contact.machine)
                                 : fmt::format("it is in reach, over a {} link.", name_of(contact.link)));
  }
  PortState best = probes.empty() ? PortState::unanswered : PortState::unknown_name;
  for (std::future<PortState>& answer : probes) best = std::min(best, answer.get());
  const std::string spare = contact.member.is_directory() ? " If it is gone for good: vmctl directory found" : "";
  if (best == PortState::accepted) {
    report.problem(
        name, fmt::format("something listens at {}, but does not answer this machine.", where),
        fmt::format("Run 'vmctl doctor' on {}. If this machine has been removed from the fleet, it must join again.",
                    contact.machine));
  } else if (best == PortState::unknown_name) {
    report.warning(name, fmt::format("the name server gives no address for {}.", where),
                   fmt::format("Check this machine's DNS, or give a number: vmctl peer set {} --address HOST:PORT",
                               contact.machine));
  } else if (best == PortState::refused) {
    report.warning(name, fmt::format("nothing listens at {}.", where),
                   fmt::format("Run 'vmctl up' on {}.{}", contact.machine, spare));
  } else {
    report.warning(name, fmt::format("no answer comes from {}: it is off, or that port is blocked.", where),
                   fmt::format("Switch {} on, and let that TCP port through its firewall and its router.{}",
                               contact.machine, spare));
  }
}

void compare_with(const Member& peer, const std::optional<HostProfile>& ours, DoctorReport& report) {
  const std::string name = "peer " + peer.name;
  if (!peer.version.empty() && peer.version != VMROAM_VERSION) {
    report.warning(
        name, fmt::format("it has vmroam {}, and this machine {}.", peer.version, VMROAM_VERSION),
        peer.version.starts_with("0.2.")
            ? "Upgrade the older of the two. Until then, work can be lost if a data folder is restored or copied."
            : "Upgrade the older of the two.");
  }
  if (!ours || !peer.host) return;
  if (ours->kvm != peer.host->kvm) {
    report.warning(name, "only one of the two has KVM, so a running guest cannot always move between them.",
                   "Run 'vmctl doctor' on the one without, or use 'vmctl resume VM --cold'.");
  } else if (ours->cpu != peer.host->cpu) {
    report.warning(name,
                   "its CPU differs. Guests get what both have, but one that booted before the two met may not move.",
                   "If a move is refused, boot the guest once more: vmctl resume VM --cold");
  }
  if (std::set(ours->machine_types.begin(), ours->machine_types.end()) !=
      std::set(peer.host->machine_types.begin(), peer.host->machine_types.end())) {
    report.warning(name,
                   "its QEMU is another version. Guests get a machine type that both have, but one that booted before "
                   "the two met may not move.",
                   "If a move is refused, boot the guest once more: vmctl resume VM --cold");
  }
}

void check_vault(const VaultState& vault, DoctorReport& report) {
  const std::string name = "vault " + vault.name;
  if (!vault.is_in_reach && vault.address.is_folder()) {
    report.warning(name, "it is out of reach, so it gets no backups.", vault.trouble);
  } else if (!vault.is_in_reach || !vault.trouble.empty()) {
    report.problem(name, vault.is_in_reach ? "it takes no writes." : "it is out of reach.",
                   vault.trouble.empty() ? "It has not answered yet. Try again." : vault.trouble);
  } else {
    report.fine(name, fmt::format("it is in reach, and holds {}.", format_size(vault.size_bytes)));
  }
  for (const std::string& warning : vault.warnings) report.warning(name, warning, "vmctl vault check " + vault.name);
  if (vault.strangers.empty()) return;
  report.warning(
      name, fmt::format("{} has never used it, and cannot resume a VM from there.", joined(vault.strangers, " and ")),
      "Upgrade vmroam there if it is older. Then switch it on beside this machine, or run 'vmctl join "
      "--vault' there.");
}

}  // namespace

Json doctor(Call& call) {
  DoctorReport report;
  if (call.text("version") == VMROAM_VERSION) {
    report.fine("agent", fmt::format("version {} is running.", VMROAM_VERSION));
  } else {
    report.warning("agent",
                   fmt::format("version {} is running, and vmctl is {}.", VMROAM_VERSION, call.text("version")),
                   "vmctl down --force && vmctl up; a running guest only pauses.");
  }
  const std::optional<HostProfile> ours = check_hypervisor(call, report);
  check_space(call, report);
  check_mirrors(call, report);
  check_listening(call, report);
  call.fleet.probe(call);
  if (const std::string duplicate = call.machine.health().duplicate_key_trouble; !duplicate.empty())
    report.problem("key", "two machines are using it.", duplicate);
  const std::vector<Contact> contacts = call.fleet.contacts();
  std::map<MachineId, PortProbes> probes;
  for (const Contact& contact : contacts) probes[contact.member.id] = probe_ports(contact);
  call.vaults.hear(call);
  for (const VaultState& vault : call.vaults.all()) check_vault(vault, report);
  if (contacts.empty() || !contacts.front().member.is_directory())
    report.problem("directory", "the fleet has none, so no machine can join.", "vmctl directory found");
  for (const Contact& contact : contacts) {
    check_contact(contact, probes[contact.member.id], report);
    if (!contact.member.is_directory()) compare_with(contact.member, ours, report);
  }
  return report.result();
}

}  // namespace vmroam::commands
