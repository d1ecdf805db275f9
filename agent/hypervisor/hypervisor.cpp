#include "agent/hypervisor/hypervisor.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <sstream>
#include <thread>

#include "agent/hypervisor/definition.hpp"
#include "agent/hypervisor/libvirt_handles.hpp"
#include "common/config/paths.hpp"
#include "common/hash.hpp"
#include "common/os/event_loop.hpp"
#include "common/os/file_system.hpp"
#include "common/os/mutex.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

constexpr Duration kAbilitiesLifetime = 1min;
constexpr size_t kMaxKnownModels = 1024;
constexpr uint64_t kMaxLogSize = 16 * kMiB;
constexpr int kMaxLaunches = 4;

std::string uuid_of(virDomain* domain) {
  std::array<char, VIR_UUID_STRING_BUFLEN> text{};
  virDomainGetUUIDString(domain, text.data());
  return text.data();
}

std::optional<DomainTag> tag_of(virDomain* domain, const std::string& control_socket) {
  const auto element =
      take_text(virDomainGetMetadata(domain, VIR_DOMAIN_METADATA_ELEMENT, kTagNamespace, VIR_DOMAIN_AFFECT_CURRENT));
  if (!element && !domain_is_gone() && virGetLastErrorCode() != VIR_ERR_NO_DOMAIN_METADATA)
    fail_libvirt("describe a domain");
  std::optional<DomainTag> tag = element ? DomainTag::from_element(*element) : std::nullopt;
  return tag && tag->control_socket == control_socket && tag->is_of_domain(uuid_of(domain)) ? tag : std::nullopt;
}

// It changes with the device's owner and access list, and when the device comes or goes.
std::string stamp_of_kvm() {
  struct stat status {};
  ::stat("/dev/kvm", &status);
  return fmt::format("{} {}.{}", status.st_ino, status.st_ctim.tv_sec, status.st_ctim.tv_nsec);
}

// libvirt remembers that KVM was closed until the device's time of change is another, in whole seconds. So it misses a
// login in the second in which some guest began or ended, for that changes the time too.
void make_libvirt_look_at_kvm() {
  struct stat status {};
  if (::stat("/dev/kvm", &status) != 0) return;
  if (std::time(nullptr) <= status.st_ctim.tv_sec) std::this_thread::sleep_for(1100ms);
  ::utimensat(AT_FDCWD, "/dev/kvm", nullptr, 0);
}

HostAbilities ask_abilities(virConnect* libvirt, const ModelFeatures& features_of) {
  const auto ask = [&](const char* type) {
    return take_text(virConnectGetDomainCapabilities(libvirt, nullptr, nullptr, nullptr, type, 0));
  };
  Capabilities capabilities{"", ask("kvm"), ask("qemu")};
  if (!capabilities.of_kvm && !capabilities.of_emulation)
    fail("libvirt finds no QEMU: {}. Install qemu-system-x86.", virGetLastErrorMessage());
  const auto of_host = take_text(virConnectGetCapabilities(libvirt));
  if (!of_host) fail_libvirt("describe this machine");
  capabilities.of_host = *of_host;
  HostAbilities host = read_abilities(capabilities, features_of);
  if (virConnectGetLibVersion(libvirt, &host.libvirt_version) != 0 ||
      virConnectGetVersion(libvirt, &host.qemu_version) != 0)
    fail_libvirt("tell its version");
  host.firmware = installed_firmware(!host.qemu_user);
  return host;
}

std::set<std::string> ask_features(virConnect* libvirt, const std::string& model) {
  pugi::xml_document document;
  pugi::xml_node cpu = document.append_child("cpu");
  cpu.append_child("arch").text() = "x86_64";
  cpu.append_child("model").text() = model.c_str();
  const std::string question = xml::text_of(document);
  const char* text = question.c_str();
  const auto answer = take_text(virConnectBaselineCPU(libvirt, &text, 1, VIR_CONNECT_BASELINE_CPU_EXPAND_FEATURES));
  // An unknown model is no fault, but a libvirt that has gone is.
  if (unsigned long version = 0; !answer && virConnectGetLibVersion(libvirt, &version) != 0)
    fail_libvirt("describe a CPU model");
  std::set<std::string> features;
  if (!answer) return features;
  for (const pugi::xml_node feature : xml::parse(document, *answer, "cpu").children("feature")) {
    if (xml::keyword(feature, "policy") == "require") features.insert(feature.attribute("name").value());
  }
  return features;
}

// Only a session's libvirt lets us read it.
std::string session_log_of(const std::string& domain) {
  return fmt::format("{}/libvirt/qemu/log/{}.log", user_folder("XDG_CACHE_HOME", ".cache"), domain);
}

// Nothing if it cannot be read, or is too large.
std::string contents_of(const std::string& path) {
  std::string text;
  attempt([&] { text = read_whole_file(path, kMaxLogSize); });
  return text;
}

// libvirt 11 starts a dbus-daemon for a D-Bus display, and connects as soon as its socket exists, which may be before
// it listens. That says nothing about the domain, and QEMU has not run yet, so `launch` is called again. Returns
// whether it has worked. The program's name is the part of the message that no translation changes.
bool launch_despite_late_bus(const std::function<bool()>& launch) {
  for (int launches = 1; !launch(); ++launches) {
    const bool was_bus_late = virGetLastErrorCode() == VIR_ERR_OPERATION_FAILED &&
                              std::string_view(virGetLastErrorMessage()).find("dbus-daemon") != std::string_view::npos;
    if (!was_bus_late || launches == kMaxLaunches) return false;
  }
  return true;
}

}  // namespace

struct Hypervisor::Connection {
  Owned<virConnect, virConnectClose> handle;
  Mutex mutex;
  // A cache of answers that one libvirt daemon never changes.
  std::map<std::string, std::set<std::string>> model_features GUARDED_BY(mutex);

  virConnect* get() const { return handle.get(); }

  std::set<std::string> features_of(const std::string& model) {
    const Lock lock(mutex);
    if (model_features.size() >= kMaxKnownModels) model_features.clear();
    if (!model_features.contains(model)) model_features.emplace(model, ask_features(get(), model));
    return model_features.at(model);
  }
};

Hypervisor::Hypervisor(std::string uri, std::string control_socket)
    : control_socket_(std::move(control_socket)), uri_(std::move(uri)) {}

void Hypervisor::set_uri(const std::string& uri) {
  const Lock lock(mutex_);
  if (std::exchange(uri_, uri) != uri) connection_.reset();
}

std::string Hypervisor::uri() const {
  const Lock lock(mutex_);
  return uri_;
}

std::shared_ptr<Hypervisor::Connection> Hypervisor::connection() {
  const Lock lock(mutex_);
  // Only a call finds out that the daemon has gone.
  if (unsigned long version = 0; connection_ && virConnectGetLibVersion(connection_->get(), &version) == 0)
    return connection_;
  connection_.reset();
  abilities_asked_.reset();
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
  connection();
  if (abilities_are_invalid()) {
    const Lock one_at_a_time(asking_);
    if (abilities_are_invalid()) ask_abilities_locked();
  }
  const Lock lock(mutex_);
  return abilities_;
}

void Hypervisor::ask_abilities_again() {
  const Lock one_at_a_time(asking_);
  ask_abilities_locked();
}

void Hypervisor::ask_abilities_locked() {
  const std::shared_ptr<Connection> libvirt = connection();
  const auto ask = [&] { return ask_abilities(libvirt->get(), std::bind_front(&Connection::features_of, libvirt)); };
  std::string kvm_stamp = stamp_of_kvm();
  const bool is_kvm_open = ::access("/dev/kvm", R_OK | W_OK) == 0;
  HostAbilities answer = ask();
  if (is_kvm_open && !answer.profile.kvm && !is_kvm_unusable_) {
    make_libvirt_look_at_kvm();
    kvm_stamp = stamp_of_kvm();
    answer = ask();
  }
  is_kvm_unusable_ = is_kvm_open && !answer.profile.kvm;
  const Lock lock(mutex_);
  if (answer != abilities_) ++ability_changes_;
  abilities_ = std::move(answer);
  if (libvirt == connection_) abilities_asked_ = real_now();
  kvm_stamp_ = kvm_stamp;
}

bool Hypervisor::abilities_are_invalid() const {
  const Lock lock(mutex_);
  return !connection_ || !abilities_asked_ || kvm_stamp_ != stamp_of_kvm();
}

bool Hypervisor::abilities_are_stale() const {
  if (abilities_are_invalid()) return true;
  const Lock lock(mutex_);
  return real_now() - abilities_asked_.value_or(Instant()) > kAbilitiesLifetime;
}

uint64_t Hypervisor::ability_changes() const {
  const Lock lock(mutex_);
  return ability_changes_;
}

std::set<std::string> Hypervisor::features_of_model(const std::string& model) {
  return connection()->features_of(model);
}

bool Hypervisor::is_busy() {
  for (DomainPtr& domain : list_domains(connection()->get(), VIR_CONNECT_LIST_DOMAINS_ACTIVE)) {
    const Guest guest(std::make_shared<Guest::Handle>(Guest::Handle{std::move(domain)}), DomainTag());
    if (guest.state() == Guest::State::busy) return true;
  }
  return false;
}

bool Hypervisor::has_network(const std::string& name) {
  const Owned<virNetwork, virNetworkFree> network(virNetworkLookupByName(connection()->get(), name.c_str()));
  return network && virNetworkIsActive(network.get()) == 1;
}

bool Hypervisor::has_volume(const std::string& pool, const std::string& volume) {
  return static_cast<bool>(volume_in(connection()->get(), pool, volume));
}

std::string Hypervisor::unique_digits(VmId vm) const {
  return hex(digest(bytes_of(fmt::format("{} {}", number(vm), control_socket_))));
}

std::vector<std::string> Hypervisor::names_for(VmId vm, const std::string& vm_name) const {
  return {vm_name, vm_name + "-vmroam", vm_name + "-" + unique_digits(vm).substr(0, 12)};
}

bool Hypervisor::is_name_for(VmId vm, const std::string& vm_name, const std::string& name) const {
  return std::ranges::count(names_for(vm, vm_name), name) != 0;
}

void Hypervisor::choose_name_and_uuid(const std::string& vm_name, const std::string& uuid, DomainPlace& place) {
  const std::shared_ptr<Connection> libvirt = connection();
  const VmId vm = place.tag.vm;
  for (const std::string& name : names_for(vm, vm_name)) {
    place.name = name;
    if (!DomainPtr(virDomainLookupByName(libvirt->get(), name.c_str()))) break;
  }
  // libvirt lets neither change when a domain is defined again.
  for (const DomainPtr& domain : list_domains(libvirt->get(), 0)) {
    if (tag_of(domain.get(), control_socket_).value_or(DomainTag()).vm != vm) continue;
    const std::string name = virDomainGetName(domain.get());
    if (is_name_for(vm, vm_name, name) || virDomainRename(domain.get(), place.name.c_str(), 0) != 0) place.name = name;
    place.uuid = uuid_of(domain.get());
    return;
  }
  const bool is_taken = static_cast<bool>(DomainPtr(virDomainLookupByUUIDString(libvirt->get(), uuid.c_str())));
  place.uuid = is_taken ? unique_digits(vm).substr(0, 32) : uuid;
}

std::optional<Guest> Hypervisor::find(VmId vm) {
  for (DomainPtr& domain : list_domains(connection()->get(), VIR_CONNECT_LIST_DOMAINS_ACTIVE)) {
    const std::optional<DomainTag> tag = tag_of(domain.get(), control_socket_);
    if (tag && tag->vm == vm) return Guest(std::make_shared<Guest::Handle>(Guest::Handle{std::move(domain)}), *tag);
  }
  return std::nullopt;
}

std::optional<Guest> Hypervisor::find_named(const std::string& name) {
  DomainPtr domain(virDomainLookupByName(connection()->get(), name.c_str()));
  if (!domain || virDomainIsActive(domain.get()) != 1) return std::nullopt;
  return Guest(std::make_shared<Guest::Handle>(Guest::Handle{std::move(domain)}), DomainTag());
}

Guest Hypervisor::start(const std::string& xml) {
  DomainPtr domain;
  launch_despite_late_bus([&] {
    domain.reset(virDomainCreateXML(connection()->get(), xml.c_str(), 0));
    return domain != nullptr;
  });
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
  const std::string earlier = contents_of(log);
  const auto launch = [&] {
    return virDomainRestoreFlags(connection()->get(), file.c_str(), nullptr, VIR_DOMAIN_SAVE_PAUSED) == 0;
  };
  if (launch_despite_late_bus(launch)) return;
  std::string cause = virGetLastErrorMessage();
  // If QEMU exits between two of libvirt's calls, libvirt says only that it is not running.
  const std::string now = contents_of(log);
  // Without virtlogd, each start begins the log anew.
  std::istringstream lines(now.substr(now.starts_with(earlier) ? earlier.size() : 0));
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

bool Hypervisor::was_ended_by_save(VmId vm) {
  const auto is_it = [&](const DomainPtr& domain) {
    int state = 0;
    int reason = 0;
    return tag_of(domain.get(), control_socket_).value_or(DomainTag()).vm == vm &&
           virDomainGetState(domain.get(), &state, &reason, 0) == 0 && state == VIR_DOMAIN_SHUTOFF &&
           reason == VIR_DOMAIN_SHUTOFF_SAVED;
  };
  return std::ranges::any_of(list_domains(connection()->get(), VIR_CONNECT_LIST_DOMAINS_MANAGEDSAVE), is_it);
}

void Hypervisor::remove_managed_save(const std::string& run) {
  for (const DomainPtr& domain : list_domains(connection()->get(), VIR_CONNECT_LIST_DOMAINS_PERSISTENT)) {
    if (ManagedSave::open(virDomainGetName(domain.get()), run) && virDomainManagedSaveRemove(domain.get(), 0) != 0)
      fail_libvirt("remove a managed save");
  }
}

std::string Hypervisor::define(const std::string& xml) {
  const DomainPtr domain(virDomainDefineXML(connection()->get(), xml.c_str()));
  const std::optional<std::string> text = domain ? saved_xml(domain.get()) : std::nullopt;
  if (!text) fail_libvirt("accept the definition");
  return *text;
}

std::map<VmId, std::string> Hypervisor::defined() {
  std::map<VmId, std::string> domains;
  for (const DomainPtr& domain : list_domains(connection()->get(), VIR_CONNECT_LIST_DOMAINS_PERSISTENT)) {
    const std::optional<DomainTag> tag = tag_of(domain.get(), control_socket_);
    const std::optional<std::string> text = tag ? saved_xml(domain.get()) : std::nullopt;
    if (tag && !text && !domain_is_gone()) fail_libvirt("describe a domain");
    if (tag && text) domains.emplace(tag->vm, *text);
  }
  return domains;
}

void Hypervisor::set_title(const std::string& uuid, const std::string& title) {
  const DomainPtr domain(virDomainLookupByUUIDString(connection()->get(), uuid.c_str()));
  const unsigned live = domain && virDomainIsActive(domain.get()) == 1 ? VIR_DOMAIN_AFFECT_LIVE : 0;
  if (!domain || virDomainSetMetadata(domain.get(), VIR_DOMAIN_METADATA_TITLE, title.empty() ? nullptr : title.c_str(),
                                      nullptr, nullptr, VIR_DOMAIN_AFFECT_CONFIG | live) != 0)
    fail_libvirt("set a domain's title");
}

void Hypervisor::undefine(VmId vm) {
  constexpr unsigned kFlags =
      VIR_DOMAIN_UNDEFINE_KEEP_NVRAM | VIR_DOMAIN_UNDEFINE_MANAGED_SAVE | VIR_DOMAIN_UNDEFINE_SNAPSHOTS_METADATA;
  for (const DomainPtr& domain : list_domains(connection()->get(), VIR_CONNECT_LIST_DOMAINS_PERSISTENT)) {
    const bool is_that_vms = tag_of(domain.get(), control_socket_).value_or(DomainTag()).vm == vm;
    if (is_that_vms && virDomainUndefineFlags(domain.get(), kFlags) != 0) fail_libvirt("forget a domain");
  }
}

std::string Hypervisor::try_out(const std::string& xml, Strictness strictness) {
  pugi::xml_document document;
  const pugi::xml_node domain = xml::parse(document, xml, "domain");
  const std::string uuid = random_uuid();
  xml::child(domain, "name").text() = ("vmroam-check-" + uuid.substr(0, 8)).c_str();
  xml::set_uuid(domain, uuid);
  // As the domain of no VM, it is swept away if the agent should die now.
  xml::set(xml::set(xml::metadata_in(domain, kTagNamespace), "id", "0"), "uuid", uuid);
  const DomainPtr trial(virDomainDefineXMLFlags(connection()->get(), xml::text_of(document).c_str(),
                                                strictness == Strictness::strict ? VIR_DOMAIN_DEFINE_VALIDATE : 0));
  if (!trial) fail_libvirt("accept the definition");
  const std::optional<std::string> text = saved_xml(trial.get());
  virDomainUndefineFlags(trial.get(), VIR_DOMAIN_UNDEFINE_KEEP_NVRAM);
  return text.value_or(xml);
}

}  // namespace vmroam
