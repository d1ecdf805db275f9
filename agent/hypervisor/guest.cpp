#include <libvirt/libvirt-qemu.h>

#include <nlohmann/json.hpp>
#include <thread>

#include "agent/hypervisor/definition.hpp"
#include "agent/hypervisor/libvirt_handles.hpp"
#include "agent/hypervisor/save_file.hpp"
#include "agent/hypervisor/xml.hpp"
#include "common/os/event_loop.hpp"

namespace vmroam {
namespace {

using Json = nlohmann::ordered_json;

constexpr int64_t kUnlimitedBandwidth = int64_t{1} << 40;
constexpr int kMaxPolls = 1000;
constexpr int kGuestAgentSeconds = 10;
// The guest first writes out all that it has cached.
constexpr int kFreezeSeconds = 30;

// libvirt's own migration would decide by itself to run the source again when a reply is lost. Through its monitor, the
// guest stays paused until we say otherwise.
Json monitor(const Guest::Handle& handle, const char* command, const Json& arguments = Json::object(), int fd = -1) {
  const std::string request = Json{{"execute", command}, {"arguments", arguments}}.dump();
  char* text = nullptr;
  if (virDomainQemuMonitorCommandWithFiles(handle.domain.get(), request.c_str(), fd < 0 ? 0 : 1, &fd, nullptr, nullptr,
                                           &text, 0) != 0)
    fail_libvirt("talk to QEMU");
  Json reply = Json::parse(take_text(text).value_or("{}"));
  if (reply.contains("error")) fail("QEMU says: {}", reply["error"].value("desc", ""));
  return reply["return"];
}

pugi::xml_node live_xml(const Guest::Handle& handle, pugi::xml_document& document) {
  const auto text = take_text(virDomainGetXMLDesc(handle.domain.get(), 0));
  if (!text) fail_libvirt("describe the guest");
  return xml::parse(document, *text, "domain");
}

// A long one of libvirt's own, such as a save. Our migrations pass it by.
bool has_job(const Guest::Handle& handle) {
  virDomainJobInfo job{};
  return virDomainGetJobInfo(handle.domain.get(), &job) == 0 && job.type != VIR_DOMAIN_JOB_NONE;
}

// libvirt waits for ever for a guest agent's answer, and a guest that has stalled meanwhile needs us to resume it.
class GuestAgentDeadline {
 public:
  explicit GuestAgentDeadline(const Guest::Handle& handle, int seconds = kGuestAgentSeconds)
      : domain_(handle.domain.get()) {
    virDomainAgentSetResponseTimeout(domain_, seconds, 0);
  }
  GuestAgentDeadline(const GuestAgentDeadline&) = delete;
  GuestAgentDeadline& operator=(const GuestAgentDeadline&) = delete;
  ~GuestAgentDeadline() { virDomainAgentSetResponseTimeout(domain_, VIR_DOMAIN_AGENT_RESPONSE_TIMEOUT_BLOCK, 0); }

 private:
  virDomainPtr domain_;
};

}  // namespace

Guest::State guest_state(int state, int reason) {
  using State = Guest::State;
  switch (state) {
    case VIR_DOMAIN_RUNNING:
    case VIR_DOMAIN_BLOCKED: return State::running;
    case VIR_DOMAIN_PAUSED: break;
    case VIR_DOMAIN_SHUTOFF: return State::gone;
    case VIR_DOMAIN_PMSUSPENDED: return State::asleep;
    case VIR_DOMAIN_CRASHED: return State::crashed;
    // VIR_DOMAIN_SHUTDOWN means that QEMU is on its way out, also after a save. Nothing is done in an unknown state.
    default: return State::busy;
  }
  switch (reason) {
    case VIR_DOMAIN_PAUSED_IOERROR: return State::stalled;
    case VIR_DOMAIN_PAUSED_CRASHED: return State::crashed;
    case VIR_DOMAIN_PAUSED_STARTING_UP:
    case VIR_DOMAIN_PAUSED_SAVE:
    case VIR_DOMAIN_PAUSED_DUMP:
    case VIR_DOMAIN_PAUSED_SNAPSHOT:
    case VIR_DOMAIN_PAUSED_SHUTTING_DOWN: return State::busy;
    default: return State::paused;
  }
}

std::string Guest::name() const { return virDomainGetName(handle_->domain.get()); }

Guest::State Guest::state() const {
  const auto ask = [&] {
    int state = 0;
    int reason = 0;
    if (virDomainGetState(handle_->domain.get(), &state, &reason, 0) == 0) return guest_state(state, reason);
    if (!domain_is_gone()) fail_libvirt("tell the guest's state");
    return State::gone;
  };
  const State state = ask();
  if (state != State::paused && state != State::stalled) return state;
  // One that was paused already keeps its reason while libvirt saves it. The job may have ended it by now.
  return has_job(*handle_) ? State::busy : ask();
}

std::string Guest::xml() const {
  const auto text =
      take_text(virDomainGetXMLDesc(handle_->domain.get(), VIR_DOMAIN_XML_MIGRATABLE | VIR_DOMAIN_XML_SECURE));
  if (!text) fail_libvirt("describe the guest");
  // That holds the CPU as it was asked for. This is what the guest got, and what it must find wherever it goes.
  pugi::xml_document portable;
  pugi::xml_document live;
  xml::set_actual_cpu(xml::parse(portable, *text, "domain"), live_xml(*handle_, live).child("cpu"));
  return xml::text_of(portable);
}

std::string Guest::local_xml() const {
  pugi::xml_document document;
  return xml::text_of(live_xml(*handle_, document));
}

uint64_t Guest::memory_bytes() const {
  const uint64_t kibibytes = virDomainGetMaxMemory(handle_->domain.get());
  if (kibibytes == 0) fail_libvirt("tell the size of the guest's memory");
  return kibibytes * kKiB;
}

std::optional<GuestRam::Place> Guest::main_memory() const {
  const Json backends = monitor(*handle_, "query-memdev");
  if (backends.size() != 1) return std::nullopt;
  // "Host virtual address for 0x0 (pc.ram) is 0x7f3c53e00000"
  const std::string answer = monitor(*handle_, "human-monitor-command", {{"command-line", "gpa2hva 0"}});
  const std::string lead = fmt::format("({}) is ", backends[0].value("id", ""));
  const size_t found = answer.find(lead);
  if (found == std::string::npos) return std::nullopt;
  return GuestRam::Place{std::strtoull(&answer[found + lead.size()], nullptr, 16),
                         backends[0].value("size", uint64_t{0}), backends[0].value("share", false)};
}

void Guest::pause() const {
  if (virDomainSuspend(handle_->domain.get()) != 0) fail_libvirt("pause the guest");
}

void Guest::forget_managed_save() const {
  // In this order: the file is whole before the job that made it has ended the guest.
  if (!ManagedSave::open(name(), tag().run) || has_job(*handle_)) return;
  if (const State now = state(); now == State::gone || now == State::busy) return;
  if (virDomainManagedSaveRemove(handle_->domain.get(), 0) != 0) fail_libvirt("remove a managed save");
}

void Guest::resume() const {
  forget_managed_save();
  if (state() == State::asleep) return wake();
  if (virDomainResume(handle_->domain.get()) == 0) return;
  const std::string reason = virGetLastErrorMessage();
  if (state() != State::running) fail("libvirt could not resume the guest: {}", reason);
}

void Guest::wake() const {
  const std::string reason = virDomainPMWakeup(handle_->domain.get(), 0) == 0 ? "" : virGetLastErrorMessage();
  for (int poll = 0; state() == State::asleep; ++poll) {
    if (!reason.empty() || poll == kMaxPolls) fail("the guest is asleep, and libvirt could not wake it. {}", reason);
    std::this_thread::sleep_for(10ms);
  }
}

void Guest::press_power_button() const {
  if (virDomainShutdown(handle_->domain.get()) == 0) return;
  const std::string reason = virGetLastErrorMessage();
  if (state() == State::running) fail("libvirt could not ask the guest to shut down: {}", reason);
}

void Guest::force_off() const {
  if (virDomainDestroy(handle_->domain.get()) == 0) return;
  const std::string reason = virGetLastErrorMessage();
  for (int poll = 0; poll < kMaxPolls && state() == State::busy; ++poll) std::this_thread::sleep_for(10ms);
  if (state() != State::gone) fail("libvirt could not end the guest: {}", reason);
}

void Guest::set_network_links(bool up) const {
  pugi::xml_document document;
  for (const pugi::xml_node interface : live_xml(*handle_, document).child("devices").children("interface")) {
    if (xml::keyword(interface.child("link"), "state") == "down") continue;  // the user's own doing
    monitor(*handle_, "set_link", {{"name", interface.child("alias").attribute("name").value()}, {"up", up}});
  }
}

bool Guest::has_guest_agent() const {
  pugi::xml_document document;
  return !live_xml(*handle_, document)
              .select_node("devices/channel/target[@name='org.qemu.guest_agent.0' and @state='connected']")
              .node()
              .empty();
}

void Guest::set_clock(WallTime time) const {
  const GuestAgentDeadline deadline(*handle_);
  const int64_t milliseconds = time.time_since_epoch().count();
  if (virDomainSetTime(handle_->domain.get(), milliseconds / 1000,
                       static_cast<unsigned>(milliseconds % 1000 * 1'000'000), 0) != 0)
    fail("{}", virGetLastErrorMessage());
}

void Guest::insert_cd(const std::string& iso) const {
  pugi::xml_document document;
  const pugi::xml_node drive = first_cd_drive(live_xml(*handle_, document));
  if (drive.empty()) fail("the guest has no CD drive yet, and gets one only as it boots.");
  // Newer libvirts refuse this. Older ones do it, and then cannot restore the guest.
  if (iso.empty() && xml::keyword(drive.child("target"), "bus") == "usb")
    fail("a USB drive cannot be empty. Put another CD in, or remove the drive in virt-manager.");
  set_medium(drive, iso);
  if (virDomainUpdateDeviceFlags(handle_->domain.get(), xml::text_of(drive).c_str(),
                                 VIR_DOMAIN_DEVICE_MODIFY_LIVE | VIR_DOMAIN_DEVICE_MODIFY_FORCE) != 0)
    fail_libvirt("change the CD");
}

std::vector<std::string> Guest::unplug_usb_devices() const {
  std::vector<std::string> names;
  pugi::xml_document document;
  for (const pugi::xml_node device : live_xml(*handle_, document).child("devices").children("hostdev")) {
    if (xml::keyword(device, "type") != "usb") continue;
    if (virDomainDetachDeviceAlias(handle_->domain.get(), device.child("alias").attribute("name").value(),
                                   VIR_DOMAIN_AFFECT_LIVE) != 0)
      fail_libvirt("unplug " + xml::usb_name(device));
    if (xml::keyword(device.child("source"), "missing") != "yes") names.push_back(xml::usb_name(device));
  }
  const auto any_left = [&] {
    return !live_xml(*handle_, document).child("devices").find_child_by_attribute("hostdev", "type", "usb").empty();
  };
  for (int poll = 0; poll < kMaxPolls && any_left(); ++poll) std::this_thread::sleep_for(10ms);
  return names;
}

void Guest::begin_migration(int writer, Duration allowed_pause) const {
  // After one migration that came to nothing, QEMU starts no other until the guest has run.
  if (has_left()) {
    resume();
    pause();
  }
  monitor(*handle_, "migrate-set-capabilities",
          {{"capabilities", Json::array({{{"capability", "auto-converge"}, {"state", true}}})}});
  monitor(*handle_, "migrate-set-parameters",
          {{"max-bandwidth", kUnlimitedBandwidth},
           {"downtime-limit", allowed_pause / 1ms},
           {"cpu-throttle-initial", 50},
           {"cpu-throttle-increment", 25}});
  monitor(*handle_, "getfd", {{"fdname", "vmroam"}}, writer);
  monitor(*handle_, "migrate", {{"uri", "fd:vmroam"}});
}

void Guest::allow_pause(Duration pause) const {
  monitor(*handle_, "migrate-set-parameters", {{"downtime-limit", pause / 1ms}});
}

Guest::Migration Guest::migration() const {
  const Json facts = monitor(*handle_, "query-migrate");
  const Json memory = facts.value("ram", Json::object());
  const std::string status = facts.value("status", "failed");
  Migration result{Migration::Status::under_way,       memory.value("remaining", uint64_t{0}),
                   memory.value("total", uint64_t{0}), facts.contains("cpu-throttle-percentage"),
                   facts.value("error-desc", ""),      std::max(memory.value("dirty-sync-count", 0U), 2U) - 2};
  if (status == "completed") result.status = Migration::Status::completed;
  if (status == "failed" || status == "cancelled") result.status = Migration::Status::failed;
  return result;
}

bool Guest::refuses_migration() const { return monitor(*handle_, "query-migrate").contains("blocked-reasons"); }

void Guest::touch_disks() const {
  for (const Json& node : monitor(*handle_, "query-named-block-nodes", {{"flat", true}})) {
    if (node.value("drv", "") != "nbd") continue;
    const std::string command = fmt::format(R"(qemu-io {} "read -q 0 512")", node.value("node-name", ""));
    monitor(*handle_, "human-monitor-command", {{"command-line", command}});
  }
}

bool Guest::has_left() const { return monitor(*handle_, "query-status").value("status", "") == "postmigrate"; }

bool Guest::freeze_file_systems() const {
  const GuestAgentDeadline deadline(*handle_, kFreezeSeconds);
  return virDomainFSFreeze(handle_->domain.get(), nullptr, 0, 0) >= 0;
}

bool Guest::thaw_file_systems() const {
  const GuestAgentDeadline deadline(*handle_);
  const Instant began = real_now();
  if (virDomainFSThaw(handle_->domain.get(), nullptr, 0, 0) >= 0) return true;
  // libvirt's versions have different codes for silence, but a refusal comes at once.
  return real_now() < began + 1s && state() == State::running;
}

void Guest::cancel_migration() const {
  for (int poll = 0; migration().status == Migration::Status::under_way; ++poll) {
    if (poll == kMaxPolls) fail("QEMU does not end its migration");
    monitor(*handle_, "migrate_cancel");
    std::this_thread::sleep_for(10ms);
  }
}

}  // namespace vmroam
