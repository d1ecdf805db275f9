// Machines that differ. The CPU models are libvirt's own, which its built-in test driver reads.
#include <doctest/doctest.h>
#include <libvirt/libvirt.h>

#include "agent/hypervisor/device_rules.hpp"
#include "agent/hypervisor/hypervisor.hpp"
#include "common/text.hpp"

namespace vmroam::testing {
namespace {

std::set<std::string> libvirt_model(const std::string& model) {
  static Hypervisor libvirt("test:///default", "");
  return libvirt.features_of_model(model);
}

const std::map<std::string, std::string>& model_vendors() {
  static const std::map<std::string, std::string> kVendors = {
      {"qemu64", "unknown"},       {"Nehalem", "Intel"},  {"IvyBridge", "Intel"}, {"Haswell-noTSX", "Intel"},
      {"Skylake-Server", "Intel"}, {"Opteron_G3", "AMD"}, {"EPYC", "AMD"},        {"EPYC-Rome", "AMD"}};
  return kVendors;
}

// A PC with KVM whose processor is that model with more features, as its libvirt would describe it.
HostAbilities pc_with(const std::string& model, const std::vector<std::string>& more = {}) {
  std::set<std::string> features = libvirt_model(model);
  REQUIRE(features.contains("lm"));
  features.insert(more.begin(), more.end());
  std::string text =
      fmt::format("<domainCapabilities><cpu><mode name='host-model'><model>{}</model><vendor>{}</vendor>", model,
                  model_vendors().at(model));
  for (const std::string& name : more) text += fmt::format("<feature policy='require' name='{}'/>", name);
  text += "</mode><mode name='custom'>";
  for (const auto& [name, vendor] : model_vendors()) {
    const auto has = [&](const std::string& feature) {
      return feature.starts_with("vmx-") || features.contains(feature);
    };
    text += fmt::format("<model usable='{}' vendor='{}'>{}</model>",
                        std::ranges::all_of(libvirt_model(name), has) ? "yes" : "no", vendor, name);
  }
  text += "</mode></cpu></domainCapabilities>";
  HostAbilities host = read_abilities({"<capabilities/>", text, std::nullopt}, libvirt_model);
  host.profile.machine_types = {"pc-q35-7.2"};
  host.displays = {"spice"};
  return host;
}

// KVM offers these on AMD's processors too, though libvirt's models of them do not say so.
HostAbilities amd_pc() { return pc_with("EPYC-Rome", {"x2apic", "tsc-deadline", "erms", "invtsc"}); }

DomainPlace booting_on(const HostAbilities& host, const std::vector<FleetHost>& others = {}) {
  DomainPlace place;
  place.booting = true;
  place.host = host;
  place.others = others;
  place.features_of = libvirt_model;
  place.has_network = [](const std::string&) { return false; };
  place.has_volume = [](const std::string&, const std::string&) { return false; };
  return place;
}

std::string domain_with(const std::string& parts, const std::string& machine = "q35", const std::string& os = "") {
  return fmt::format("<domain type='kvm'><os><type machine='{}'>hvm</type>{}</os>{}</domain>", machine, os, parts);
}

bool mentions(const std::string& text, const std::string& part) { return text.find(part) != std::string::npos; }

FleetCpu cpu_of(const HostAbilities& here, const HostProfile& other) {
  return choose_fleet_cpu(true, here, {{"work", other}}, libvirt_model);
}

TEST_CASE("machines of one vendor give a guest the older one's CPU") {
  const HostAbilities older = pc_with("Haswell-noTSX", {"vmx", "invtsc"});
  const HostAbilities newer = pc_with("Skylake-Server", {"vmx", "invtsc"});
  const FleetCpu cpu = cpu_of(newer, older.profile);
  CHECK(cpu.model == "Haswell-noTSX");
  CHECK(cpu.vendor_id == "GenuineIntel");
  CHECK(cpu.added_features == std::set<std::string>{"vmx"});
  CHECK((cpu.left_out.empty() && cpu.of_other_vendor.empty()));
}

TEST_CASE("Intel and AMD give a guest one CPU, of one vendor, whichever boots it") {
  const HostAbilities intel = pc_with("Skylake-Server", {"vmx"});
  const FleetCpu at_home = cpu_of(amd_pc(), intel.profile);
  const FleetCpu at_work = cpu_of(intel, amd_pc().profile);
  CHECK(at_home.model == "IvyBridge");
  CHECK(at_home.vendor_id == "GenuineIntel");
  CHECK(std::tie(at_home.model, at_home.vendor_id, at_home.features) ==
        std::tie(at_work.model, at_work.vendor_id, at_work.features));
  CHECK(at_home.added_features.contains("avx2"));
  for (const char* feature : {"avx512f", "sse4a", "svm", "vmx", "invtsc"}) CHECK(!at_home.features.contains(feature));

  const Domain domain =
      make_domain(domain_with("<cpu mode='host-passthrough'/>"), booting_on(amd_pc(), {{"work", intel.profile}}));
  CHECK(mentions(domain.xml, "vendor_id='GenuineIntel'>IvyBridge<"));
  CHECK(mentions(joined(domain.notices), "processor of work is of another vendor"));
}

TEST_CASE("a machine whose libvirt knows newer models and features still counts") {
  HostProfile newer = pc_with("Haswell-noTSX").profile;
  newer.cpu = "<cpu><model>FutureLake</model></cpu>";
  newer.kvm_cpu.value().features.insert("avx-future");
  newer.kvm_cpu.value().models.insert("FutureLake");
  const FleetCpu cpu = cpu_of(pc_with("Skylake-Server"), newer);
  CHECK(cpu.model == "Haswell-noTSX");
  CHECK((cpu.added_features.empty() && cpu.left_out.empty()));
}

TEST_CASE("a machine of release 0.2.0 counts if its model is known, and is named otherwise") {
  HostProfile older = pc_with("IvyBridge", {"avx2", "avx-future"}).profile;
  older.kvm_cpu.reset();
  const HostAbilities here = pc_with("Skylake-Server");
  CHECK(cpu_of(here, older).model == "IvyBridge");
  CHECK(cpu_of(here, older).added_features == std::set<std::string>{"avx2"});
  older.cpu = "<cpu><model>FutureLake</model></cpu>";
  const Domain domain = make_domain(domain_with("<cpu mode='host-model'/>"), booting_on(here, {{"work", older}}));
  CHECK(mentions(joined(domain.notices), "work is left out"));
}

TEST_CASE("a machine counts while nobody is logged in there, and is named if it never had KVM") {
  HostProfile other = pc_with("Nehalem").profile;
  other.kvm = false;
  other.emulated_cpu = other.kvm_cpu;
  CHECK(cpu_of(pc_with("IvyBridge"), other).model == "Nehalem");
  other.kvm_cpu.reset();
  CHECK(mentions(joined(cpu_of(pc_with("IvyBridge"), other).left_out), "KVM does not work there"));
}

TEST_CASE("a guest that leaves keeps the vendor that it has seen") {
  const std::string pinned = with_cpu_vendor(domain_with("<cpu><model>qemu64</model></cpu>"), amd_pc().profile);
  CHECK(mentions(pinned, "vendor_id='AuthenticAMD'"));
  CHECK(with_cpu_vendor(pinned, pc_with("IvyBridge").profile) == pinned);
}

TEST_CASE("an arriving guest's CPU is listed as this machine's libvirt and QEMU list it") {
  const auto arriving = [](const std::string& vendor_id, unsigned long qemu_version, bool knows_vmx_details) {
    DomainPlace place = booting_on(amd_pc());
    place.booting = false;
    place.host.qemu_version = qemu_version;
    place.features_of = [&](const std::string&) { return std::set<std::string>{knows_vmx_details ? "vmx-ept" : "lm"}; };
    const std::string cpu = fmt::format(
        "<cpu check='full'><model vendor_id='{}'>IvyBridge</model><topology cores='2'/>"
        "<feature policy='require' name='ht'/><feature policy='disable' name='vmx-pml'/></cpu>",
        vendor_id);
    const std::string xml = make_domain(domain_with(cpu, "pc-q35-7.2"), place).xml;
    return std::tuple(mentions(xml, "'ht'"), mentions(xml, "cmp_legacy"), mentions(xml, "vmx-pml"));
  };
  CHECK(arriving("AuthenticAMD", 7'002'000, false) == std::tuple(false, false, false));
  CHECK(arriving("AuthenticAMD", 10'000'000, true) == std::tuple(true, true, true));
  CHECK(arriving("GenuineIntel", 10'000'000, true) == std::tuple(true, false, true));
}

TEST_CASE("hv-evmcs stays only where every machine has Intel's nested virtualisation") {
  const std::string windows =
      domain_with("<features><hyperv><vapic state='on'/><evmcs state='on'/></hyperv></features>");
  const HostAbilities intel = pc_with("IvyBridge", {"vmx"});
  const Domain alone = make_domain(windows, booting_on(intel));
  CHECK(mentions(alone.xml, "evmcs"));
  for (const DomainPlace& place : {booting_on(amd_pc()), booting_on(intel, {{"home", amd_pc().profile}})}) {
    const Domain domain = make_domain(windows, place);
    CHECK((!mentions(domain.xml, "evmcs") && mentions(domain.xml, "vapic") &&
           mentions(joined(domain.notices), "hv-evmcs")));
  }
  DomainPlace arriving = booting_on(amd_pc());
  arriving.booting = false;
  CHECK_THROWS_WITH_AS(make_domain(alone.xml, arriving), doctest::Contains("hv-evmcs"), Error);
}

TEST_CASE("a guest gets the newest machine type that the whole fleet has, and is refused where that is lacking") {
  DomainPlace place = booting_on({}, {{"work", {true, "", {"pc-q35-7.2", "pc-q35-9.0", "pc-q35-10.0"}}}});
  place.host.profile = {true, "", {"pc-q35-7.2", "pc-q35-10.0", "pc-q35-9.0", "pc-q35-10.1", "pc-i440fx-10.0"}};
  const std::string xml = make_domain(domain_with(""), place).xml;
  CHECK(mentions(xml, "machine='pc-q35-10.0'"));
  CHECK(mentions(make_domain(domain_with("", "pc-q35-9.0"), place).xml, "machine='pc-q35-9.0'"));
  const Domain too_new = make_domain(domain_with("", "pc-q35-10.1"), place);
  CHECK((mentions(too_new.xml, "machine='pc-q35-10.0'") && mentions(joined(too_new.notices), "QEMU of work lacks")));

  place.booting = false;
  place.host.profile.machine_types = {"pc-q35-7.2"};
  CHECK_THROWS_WITH_AS(make_domain(xml, place), doctest::Contains("lacks the guest's machine type, pc-q35-10.0"),
                       Error);
  place.host.profile.kvm = false;
  CHECK_THROWS_WITH_AS(make_domain(xml, place), doctest::Contains("KVM"), Error);
}

TEST_CASE("Ubuntu's own machine types give way to those that every QEMU has") {
  DomainPlace ubuntu = booting_on({});
  ubuntu.host.profile = {true, "", {"pc-q35-zesty", "pc-q35-noble", "pc-q35-8.2", "pc-q35-noble-v2", "pc-q35-7.2"}};
  for (const char* alias : {"q35", "ubuntu-q35"})
    CHECK(mentions(make_domain(domain_with("", alias), ubuntu).xml, "machine='pc-q35-8.2'"));
  CHECK(mentions(make_domain(domain_with("", "pc-q35-noble"), ubuntu).xml, "machine='pc-q35-noble'"));
  ubuntu.others = {{"work", {true, "", {"pc-q35-7.2"}}}};
  CHECK(mentions(make_domain(domain_with("", "pc-q35-noble"), ubuntu).xml, "machine='pc-q35-7.2'"));
}

TEST_CASE("a label stays only if the user chose it and this machine can apply it") {
  DomainPlace place = booting_on(amd_pc());
  place.host.security_models = {"apparmor", "dac"};
  const Domain domain =
      make_domain(domain_with("<seclabel type='dynamic' model='apparmor'><label>elsewhere</label></seclabel>"
                              "<seclabel type='static' model='selinux'><label>foreign</label></seclabel>"
                              "<seclabel type='static' model='dac'><label>chosen</label></seclabel>"
                              "<devices><serial><source><seclabel model='selinux'/></source></serial></devices>"),
                  place);
  CHECK((!mentions(domain.xml, "elsewhere") && !mentions(domain.xml, "selinux") && mentions(domain.xml, "chosen")));
  CHECK(mentions(joined(domain.notices), "does not use selinux"));
}

TEST_CASE("a passed-through device is used only on the machine where it was added") {
  const std::string lun = "<devices><disk device='lun'><source dev='/dev/null'/><target dev='sda'/></disk></devices>";
  const std::string definition = with_own_devices(domain_with(lun, "pc-q35-7.2"), "", MachineId{1});
  CHECK(with_own_devices(definition, definition, MachineId{2}) == definition);
  DomainPlace place = booting_on(amd_pc());
  place.machine = MachineId{1};
  const std::string at_home = make_domain(definition, place).xml;
  CHECK(mentions(at_home, "/dev/null"));
  place.machine = MachineId{2};
  const Domain elsewhere = make_domain(definition, place);
  CHECK((!mentions(elsewhere.xml, "/dev/null") && mentions(joined(elsewhere.notices), "of another machine")));
  place.booting = false;
  CHECK_THROWS_WITH_AS(make_domain(at_home, place), doctest::Contains("cannot lose its <disk>"), Error);
}

TEST_CASE("without SPICE, nothing is left that needs it") {
  DomainPlace place = booting_on(amd_pc());
  place.host.displays.clear();
  const std::string xml =
      make_domain(domain_with("<devices><graphics type='spice'/><video><model type='qxl' ram='65536'/></video>"
                              "<sound><audio id='1'/></sound><audio id='1' type='spice'/>"
                              "<redirdev type='spicevmc'/></devices>"),
                  place)
          .xml;
  CHECK((!mentions(xml, "spice") && !mentions(xml, "qxl") && !mentions(xml, "ram=")));
  CHECK((mentions(xml, "<graphics type='vnc'") && mentions(xml, "<audio id='1' type='none'")));
}

TEST_CASE("of libvirt's states, only those in which a guest runs count as running") {
  using State = Guest::State;
  CHECK(guest_state(VIR_DOMAIN_RUNNING, VIR_DOMAIN_RUNNING_WAKEUP) == State::running);
  CHECK(guest_state(VIR_DOMAIN_BLOCKED, 0) == State::running);
  CHECK(guest_state(VIR_DOMAIN_SHUTOFF, VIR_DOMAIN_SHUTOFF_SAVED) == State::gone);
  CHECK(guest_state(VIR_DOMAIN_PMSUSPENDED, 0) == State::asleep);
  CHECK(guest_state(VIR_DOMAIN_CRASHED, VIR_DOMAIN_CRASHED_PANICKED) == State::crashed);
  CHECK(guest_state(VIR_DOMAIN_PAUSED, VIR_DOMAIN_PAUSED_CRASHED) == State::crashed);
  CHECK(guest_state(VIR_DOMAIN_PAUSED, VIR_DOMAIN_PAUSED_IOERROR) == State::stalled);
  for (const int state : std::array<int, 3>{VIR_DOMAIN_NOSTATE, VIR_DOMAIN_SHUTDOWN, 99})
    CHECK(guest_state(state, 0) == State::busy);
  for (const int reason : {VIR_DOMAIN_PAUSED_SAVE, VIR_DOMAIN_PAUSED_DUMP, VIR_DOMAIN_PAUSED_SNAPSHOT,
                           VIR_DOMAIN_PAUSED_STARTING_UP, VIR_DOMAIN_PAUSED_SHUTTING_DOWN})
    CHECK(guest_state(VIR_DOMAIN_PAUSED, reason) == State::busy);
  for (const int reason : {VIR_DOMAIN_PAUSED_UNKNOWN, VIR_DOMAIN_PAUSED_USER, VIR_DOMAIN_PAUSED_MIGRATION,
                           VIR_DOMAIN_PAUSED_WATCHDOG, VIR_DOMAIN_PAUSED_FROM_SNAPSHOT})
    CHECK(guest_state(VIR_DOMAIN_PAUSED, reason) == State::paused);
}

}  // namespace
}  // namespace vmroam::testing
