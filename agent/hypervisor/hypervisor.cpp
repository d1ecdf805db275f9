#include "agent/hypervisor/hypervisor.hpp"

#include <libvirt/libvirt.h>
#include <libvirt/virterror.h>

#include <span>

#include "agent/hypervisor/xml.hpp"
#include "common/error.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

template <auto Free>
struct Release {
  template <class T>
  void operator()(T* pointer) const {
    Free(pointer);
  }
};

using DomainPtr = std::unique_ptr<virDomain, Release<virDomainFree>>;

std::optional<std::string> take_text(char* text) {
  const std::unique_ptr<char, Release<::free>> owner(text);
  return text == nullptr ? std::nullopt : std::optional<std::string>(text);
}

[[noreturn]] void fail_libvirt(std::string_view action) {
  fail("libvirt could not {}: {}", action, virGetLastErrorMessage());
}

bool is_gone() { return virGetLastErrorCode() == VIR_ERR_NO_DOMAIN; }

std::optional<DomainTag> tag_of(virDomain* domain) {
  const auto element =
      take_text(virDomainGetMetadata(domain, VIR_DOMAIN_METADATA_ELEMENT, kTagNamespace, VIR_DOMAIN_AFFECT_CURRENT));
  if (!element && !is_gone() && virGetLastErrorCode() != VIR_ERR_NO_DOMAIN_METADATA) fail_libvirt("describe a domain");
  return element ? parse_tag(*element) : std::nullopt;
}

std::vector<DomainPtr> list_domains(virConnect* connection, unsigned flags) {
  virDomain** array = nullptr;
  const int count = virConnectListAllDomains(connection, &array, flags);
  if (count < 0) fail_libvirt("list its domains");
  const std::unique_ptr<virDomain*, Release<::free>> owner(array);
  const std::span listed(array, static_cast<size_t>(count));
  return {listed.begin(), listed.end()};
}

}  // namespace

struct Hypervisor::Connection {
  std::unique_ptr<virConnect, Release<virConnectClose>> handle;

  virConnect* get() const { return handle.get(); }
};

struct Guest::Handle {
  DomainPtr domain;

  virDomain* get() const { return domain.get(); }
};

std::string Guest::name() const { return virDomainGetName(handle_->get()); }

Guest::State Guest::state() const {
  int state = 0;
  int reason = 0;
  if (virDomainGetState(handle_->get(), &state, &reason, 0) != 0) {
    if (!is_gone()) fail_libvirt("tell the guest's state");
    return State::gone;
  }
  if (state == VIR_DOMAIN_SHUTOFF) return State::gone;
  if (state == VIR_DOMAIN_PAUSED && reason == VIR_DOMAIN_PAUSED_IOERROR) return State::stalled;
  return state == VIR_DOMAIN_RUNNING || state == VIR_DOMAIN_SHUTDOWN || state == VIR_DOMAIN_BLOCKED ? State::running
                                                                                                    : State::paused;
}

void Guest::resume() const {
  if (virDomainResume(handle_->get()) != 0) fail_libvirt("resume the guest");
}

void Guest::press_power_button() const {
  if (virDomainShutdown(handle_->get()) == 0) return;
  const std::string reason = virGetLastErrorMessage();
  if (state() == State::running) fail("libvirt could not ask the guest to shut down: {}", reason);
}

void Guest::pull_plug() const {
  if (virDomainDestroy(handle_->get()) == 0) return;
  const std::string reason = virGetLastErrorMessage();
  if (state() != State::gone) fail("libvirt could not end the guest: {}", reason);
}

Hypervisor::Hypervisor(std::string uri) : uri_(std::move(uri)) {}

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
  const auto ask = [&](const char* type) {
    return take_text(virConnectGetDomainCapabilities(libvirt->get(), nullptr, nullptr, nullptr, type, 0));
  };
  HostAbilities host;
  std::optional<std::string> capabilities = ask("kvm");
  host.kvm = capabilities.has_value();
  if (!capabilities) capabilities = ask("qemu");
  if (!capabilities) fail("libvirt finds no QEMU: {}. Install qemu-system-x86.", virGetLastErrorMessage());
  pugi::xml_document document;
  const pugi::xml_node root = xml::parse(document, *capabilities, "domainCapabilities");
  host.spice = !root.select_node("devices/graphics/enum/value[. = 'spice']").node().empty();
  return host;
}

std::optional<Guest> Hypervisor::find(VmId vm) {
  for (DomainPtr& domain : list_domains(connection()->get(), VIR_CONNECT_LIST_DOMAINS_ACTIVE)) {
    const std::optional<DomainTag> tag = tag_of(domain.get());
    if (tag && tag->vm == vm) return Guest(std::make_shared<Guest::Handle>(Guest::Handle{std::move(domain)}), *tag);
  }
  return std::nullopt;
}

void Hypervisor::find_room(const std::string& vm_name, const std::string& uuid, DomainPlace& place) {
  const std::shared_ptr<Connection> libvirt = connection();
  const auto is_anothers = [&](virDomain* found) {
    const DomainPtr domain(found);
    return domain && tag_of(domain.get()).value_or(DomainTag()).vm != place.tag.vm;
  };
  place.uuid_is_taken = is_anothers(virDomainLookupByUUIDString(libvirt->get(), uuid.c_str()));
  for (const std::string& name :
       {vm_name, vm_name + "-vmroam", fmt::format("{}-{:016x}", vm_name, number(place.tag.vm))}) {
    place.name = name;
    if (!is_anothers(virDomainLookupByName(libvirt->get(), name.c_str()))) return;
  }
}

Guest Hypervisor::start(const std::string& xml) {
  DomainPtr domain(virDomainCreateXML(connection()->get(), xml.c_str(), 0));
  if (!domain) fail_libvirt("start the VM");
  const DomainTag tag = tag_of(domain.get()).value_or(DomainTag());
  return {std::make_shared<Guest::Handle>(Guest::Handle{std::move(domain)}), tag};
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
  const std::unique_ptr<virStoragePool, Release<virStoragePoolFree>> pool(
      virStoragePoolLookupByName(connection()->get(), volume.substr(0, slash).c_str()));
  const std::unique_ptr<virStorageVol, Release<virStorageVolFree>> found(
      pool ? virStorageVolLookupByName(pool.get(), volume.substr(slash + 1).c_str()) : nullptr);
  const auto path = take_text(found ? virStorageVolGetPath(found.get()) : nullptr);
  if (!path) fail_libvirt("find volume " + volume);
  return *path;
}

}  // namespace vmroam
