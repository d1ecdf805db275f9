#include "agent/hypervisor/hypervisor.hpp"

#include <fstream>
#include <span>

#include "agent/hypervisor/libvirt_handles.hpp"
#include "agent/hypervisor/xml.hpp"
#include "common/config/paths.hpp"
#include "common/hash.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

std::optional<DomainTag> tag_of(virDomain* domain, const std::string& control_socket) {
  const auto element =
      take_text(virDomainGetMetadata(domain, VIR_DOMAIN_METADATA_ELEMENT, kTagNamespace, VIR_DOMAIN_AFFECT_CURRENT));
  if (!element && !domain_is_gone() && virGetLastErrorCode() != VIR_ERR_NO_DOMAIN_METADATA)
    fail_libvirt("describe a domain");
  std::optional<DomainTag> tag = element ? DomainTag::from_element(*element) : std::nullopt;
  return tag && tag->control_socket == control_socket ? tag : std::nullopt;
}

std::vector<DomainPtr> list_domains(virConnect* connection, unsigned flags) {
  virDomain** array = nullptr;
  const int count = virConnectListAllDomains(connection, &array, flags);
  if (count < 0) fail_libvirt("list its domains");
  const Owned<virDomain*, ::free> owner(array);
  const std::span listed(array, static_cast<size_t>(count));
  return {listed.begin(), listed.end()};
}

const char* domain_type(bool kvm) { return kvm ? "kvm" : "qemu"; }

// With no vendor, since machines of two vendors have a CPU in common too.
std::string host_cpu_in(pugi::xml_node capabilities) {
  pugi::xml_document document;
  pugi::xml_node cpu = xml::set(document.append_child("cpu"), "mode", "custom");
  for (const pugi::xml_node part : capabilities.select_node("cpu/mode[@name = 'host-model']").node().children()) {
    if (const std::string_view name = part.name(); name == "model" || name == "feature") cpu.append_copy(part);
  }
  return cpu.first_child().empty() ? "" : xml::text_of(document);
}

HostAbilities ask_abilities(virConnect* libvirt) {
  const auto ask = [&](bool kvm) {
    return take_text(virConnectGetDomainCapabilities(libvirt, nullptr, nullptr, nullptr, domain_type(kvm), 0));
  };
  HostAbilities host;
  std::optional<std::string> of_domains = ask(true);
  host.profile.kvm = of_domains.has_value();
  if (!of_domains) of_domains = ask(false);
  if (!of_domains) fail("libvirt finds no QEMU: {}. Install qemu-system-x86.", virGetLastErrorMessage());
  pugi::xml_document document;
  pugi::xml_node root = xml::parse(document, *of_domains, "domainCapabilities");
  host.spice = !root.select_node("devices/graphics/enum/value[. = 'spice']").node().empty();
  host.profile.cpu = host_cpu_in(root);

  const auto of_host = take_text(virConnectGetCapabilities(libvirt));
  if (!of_host) fail_libvirt("describe this machine");
  root = xml::parse(document, *of_host, "capabilities");
  for (const pugi::xpath_node& machine :
       root.select_nodes("guest/arch[@name = 'x86_64']/machine[starts-with(., 'pc-')]")) {
    host.profile.machine_types.emplace_back(machine.node().child_value());
  }
  virConnectGetVersion(libvirt, &host.qemu_version);
  // Like "+64055:+64055".
  const pugi::xml_node label = root.select_node("host/secmodel[model = 'dac']/baselabel").node();
  const auto user = static_cast<uid_t>(std::strtoul(label.child_value(), nullptr, 10));
  if (!label.empty() && user != ::geteuid()) host.qemu_user = user;
  return host;
}

// Only a session's libvirt lets us read it.
std::string session_log_of(const std::string& domain) {
  return fmt::format("{}/libvirt/qemu/log/{}.log", user_folder("XDG_CACHE_HOME", ".cache"), domain);
}

}  // namespace

struct Hypervisor::Connection {
  Owned<virConnect, virConnectClose> handle;
  std::mutex mutex;  // guards what follows, which is slow to ask for
  std::optional<HostAbilities> abilities;
  std::map<std::vector<std::string>, std::string> common_cpus;

  virConnect* get() const { return handle.get(); }
};

Hypervisor::Hypervisor(std::string uri, std::string control_socket)
    : control_socket_(std::move(control_socket)), uri_(std::move(uri)) {}

void Hypervisor::set_uri(const std::string& uri) {
  const std::lock_guard lock(mutex_);
  if (std::exchange(uri_, uri) != uri) connection_.reset();
}

std::string Hypervisor::uri() const {
  const std::lock_guard lock(mutex_);
  return uri_;
}

std::shared_ptr<Hypervisor::Connection> Hypervisor::connection() {
  const std::lock_guard lock(mutex_);
  // Only a call finds out that the daemon has gone.
  if (unsigned long version = 0; connection_ && virConnectGetLibVersion(connection_->get(), &version) == 0)
    return connection_;
  connection_.reset();
  virSetErrorFunc(nullptr, [](void*, virError*) {});
  virConnect* handle = virConnectOpen(uri_.c_str());
  if (handle == nullptr) {
    fail(
        "cannot connect to libvirt at {}: {}. Install libvirt-daemon and qemu-system-x86, or name another with 'vmctl "
        "config set libvirt_uri URI'.",
        uri_, virGetLastErrorMessage());
  }
  connection_ = std::make_shared<Connection>();
  connection_->handle.reset(handle);
  return connection_;
}

HostAbilities Hypervisor::abilities() {
  const std::shared_ptr<Connection> libvirt = connection();
  const std::lock_guard lock(libvirt->mutex);
  if (!libvirt->abilities) libvirt->abilities = ask_abilities(libvirt->get());
  return *libvirt->abilities;
}

std::string Hypervisor::common_cpu(const std::vector<HostProfile>& fleet) {
  const HostProfile ours = abilities().profile;
  std::vector<std::string> cpus{ours.cpu};
  for (const HostProfile& host : fleet) {
    if (host.kvm == ours.kvm && !host.cpu.empty() && std::ranges::count(cpus, host.cpu) == 0) cpus.push_back(host.cpu);
  }
  const std::shared_ptr<Connection> libvirt = connection();
  const std::lock_guard lock(libvirt->mutex);
  std::string& common = libvirt->common_cpus[cpus];
  // If libvirt finds nothing in common, the last machines are left out until it does.
  for (; common.empty() && !cpus.empty(); cpus.pop_back()) {
    std::vector<const char*> texts(cpus.size());
    std::ranges::transform(cpus, texts.begin(), &std::string::c_str);
    common = take_text(virConnectBaselineHypervisorCPU(libvirt->get(), nullptr, nullptr, nullptr, domain_type(ours.kvm),
                                                       texts.data(), static_cast<unsigned>(texts.size()),
                                                       VIR_CONNECT_BASELINE_CPU_MIGRATABLE))
                 .value_or("");
  }
  return common;
}

bool Hypervisor::has_network(const std::string& name) {
  const Owned<virNetwork, virNetworkFree> network(virNetworkLookupByName(connection()->get(), name.c_str()));
  return network && virNetworkIsActive(network.get()) == 1;
}

void Hypervisor::find_room(const std::string& vm_name, const std::string& uuid, DomainPlace& place) {
  const std::shared_ptr<Connection> libvirt = connection();
  // libvirt lets neither change while a domain exists.
  for (const DomainPtr& domain : list_domains(libvirt->get(), 0)) {
    std::array<char, VIR_UUID_STRING_BUFLEN> text{};
    if (tag_of(domain.get(), control_socket_).value_or(DomainTag()).vm != place.tag.vm ||
        virDomainGetUUIDString(domain.get(), text.data()) != 0)
      continue;
    place.name = virDomainGetName(domain.get());
    place.uuid = text.data();
    return;
  }
  const std::string unique = hex(digest(bytes_of(fmt::format("{} {}", number(place.tag.vm), control_socket_))));
  place.uuid = DomainPtr(virDomainLookupByUUIDString(libvirt->get(), uuid.c_str())) ? unique.substr(0, 32) : uuid;
  for (const std::string& name : {vm_name, vm_name + "-vmroam", vm_name + "-" + unique.substr(0, 12)}) {
    place.name = name;
    if (!DomainPtr(virDomainLookupByName(libvirt->get(), name.c_str()))) return;
  }
}

std::optional<Guest> Hypervisor::find(VmId vm) {
  for (DomainPtr& domain : list_domains(connection()->get(), VIR_CONNECT_LIST_DOMAINS_ACTIVE)) {
    const std::optional<DomainTag> tag = tag_of(domain.get(), control_socket_);
    if (tag && tag->vm == vm) return Guest(std::make_shared<Guest::Handle>(Guest::Handle{std::move(domain)}), *tag);
  }
  return std::nullopt;
}

Guest Hypervisor::start(const std::string& xml, bool paused) {
  DomainPtr domain(virDomainCreateXML(connection()->get(), xml.c_str(), paused ? VIR_DOMAIN_START_PAUSED : 0));
  const std::string_view reason = domain ? "" : virGetLastErrorMessage();
  if (!domain && (virGetLastErrorCode() == VIR_ERR_CPU_INCOMPATIBLE ||
                  reason.find("CPU doesn't match") != std::string_view::npos)) {
    throw Error(Failure::failed, std::string(reason), kIncompatibleCpu);
  }
  if (!domain) fail_libvirt("start the VM");
  return {std::make_shared<Guest::Handle>(Guest::Handle{std::move(domain)}),
          DomainTag::in_domain(xml).value_or(DomainTag())};
}

void Hypervisor::restore(const std::string& file, const std::string& xml) {
  pugi::xml_document document;
  const std::string log = session_log_of(xml::parse(document, xml, "domain").child_value("name"));
  std::ifstream earlier(log, std::ios::ate);
  if (virDomainRestoreFlags(connection()->get(), file.c_str(), nullptr, VIR_DOMAIN_SAVE_PAUSED) == 0) return;
  std::string cause = virGetLastErrorMessage();
  // If QEMU exits between two of libvirt's calls, libvirt says only that it is not running.
  std::ifstream lines(log);
  lines.seekg(std::max<std::streamoff>(earlier.tellg(), 0));
  for (std::string line; cause.find("qemu-system-") == std::string::npos && std::getline(lines, line);) {
    if (line.find("qemu-system-x86_64: ") != std::string::npos && line.find("warning: ") == std::string::npos)
      cause += ": " + line;
  }
  fail("libvirt could not take in the guest: {}.", cause);
}

std::optional<ManagedSave> Hypervisor::managed_save(const std::string& run) {
  for (const DomainPtr& domain : list_domains(connection()->get(), VIR_CONNECT_LIST_DOMAINS_PERSISTENT)) {
    if (auto save = ManagedSave::open(virDomainGetName(domain.get()), run)) return save;
  }
  return std::nullopt;
}

void Hypervisor::remove_managed_save(const std::string& run) {
  for (const DomainPtr& domain : list_domains(connection()->get(), VIR_CONNECT_LIST_DOMAINS_PERSISTENT)) {
    if (ManagedSave::open(virDomainGetName(domain.get()), run) && virDomainManagedSaveRemove(domain.get(), 0) != 0)
      fail_libvirt("remove a managed save");
  }
}

void Hypervisor::define(const std::string& xml) {
  if (!DomainPtr(virDomainDefineXML(connection()->get(), xml.c_str()))) fail_libvirt("accept the definition");
}

std::vector<DomainTag> Hypervisor::defined() {
  std::vector<DomainTag> tags;
  for (const DomainPtr& domain : list_domains(connection()->get(), VIR_CONNECT_LIST_DOMAINS_PERSISTENT)) {
    if (const std::optional<DomainTag> tag = tag_of(domain.get(), control_socket_)) tags.push_back(*tag);
  }
  return tags;
}

void Hypervisor::undefine(VmId vm) {
  constexpr unsigned kFlags =
      VIR_DOMAIN_UNDEFINE_KEEP_NVRAM | VIR_DOMAIN_UNDEFINE_MANAGED_SAVE | VIR_DOMAIN_UNDEFINE_SNAPSHOTS_METADATA;
  for (const DomainPtr& domain : list_domains(connection()->get(), VIR_CONNECT_LIST_DOMAINS_PERSISTENT)) {
    const bool is_that_vms = tag_of(domain.get(), control_socket_).value_or(DomainTag()).vm == vm;
    if (is_that_vms && virDomainUndefineFlags(domain.get(), kFlags) != 0) fail_libvirt("forget a domain");
  }
}

std::string Hypervisor::stopped_domain(const std::string& name) {
  const std::shared_ptr<Connection> libvirt = connection();
  const DomainPtr domain(virDomainLookupByName(libvirt->get(), name.c_str()));
  if (!domain) {
    std::vector<std::string> names;
    for (const DomainPtr& other : list_domains(libvirt->get(), 0)) names.emplace_back(virDomainGetName(other.get()));
    fail(
        "libvirt at {} has no domain '{}'.{} 'virsh -c {} list --all' lists them, and 'vmctl config set libvirt_uri "
        "URI' chooses another libvirt.",
        uri(), name, suggestion(name, names), uri());
  }
  if (virDomainIsActive(domain.get()) != 0 || virDomainHasManagedSaveImage(domain.get(), 0) > 0) {
    fail(Failure::in_use, "domain {} is running or saved, so its disks are not whole. Shut it down first.", name);
  }
  const auto text = take_text(virDomainGetXMLDesc(domain.get(), VIR_DOMAIN_XML_INACTIVE | VIR_DOMAIN_XML_SECURE));
  if (!text) fail_libvirt("describe the domain");
  return *text;
}

std::string Hypervisor::path_of_volume(const std::string& volume) {
  const size_t slash = volume.find('/');
  const Owned<virStoragePool, virStoragePoolFree> pool(
      virStoragePoolLookupByName(connection()->get(), volume.substr(0, slash).c_str()));
  const Owned<virStorageVol, virStorageVolFree> found(
      pool ? virStorageVolLookupByName(pool.get(), volume.substr(slash + 1).c_str()) : nullptr);
  const auto path = take_text(found ? virStorageVolGetPath(found.get()) : nullptr);
  if (!path) fail_libvirt("find volume " + volume);
  return *path;
}

}  // namespace vmroam
