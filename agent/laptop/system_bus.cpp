#include "agent/laptop/system_bus.hpp"

#include <fcntl.h>
#include <poll.h>
#include <systemd/sd-bus.h>

#include "common/log.hpp"

namespace vmroam {
namespace {

struct BusObject {
  const char* service;
  const char* path;
  const char* interface;
};

constexpr BusObject kLogind{"org.freedesktop.login1", "/org/freedesktop/login1", "org.freedesktop.login1.Manager"};
constexpr BusObject kNetworks{"org.freedesktop.NetworkManager", "/org/freedesktop/NetworkManager",
                              "org.freedesktop.NetworkManager"};
constexpr const char* kProperties = "org.freedesktop.DBus.Properties";
constexpr Duration kCallTimeout = 2s;
// NetworkManager's NMMetered.
constexpr uint32_t kMeteredYes = 1;
constexpr uint32_t kMeteredGuessYes = 3;

using BusMessage = std::unique_ptr<sd_bus_message, decltype(&sd_bus_message_unref)>;

// Null if it fails.
BusMessage call_method(sd_bus* bus, const BusObject& object, const char* method,
                       std::initializer_list<const char*> arguments) {
  sd_bus_message* question = nullptr;
  sd_bus_message* answer = nullptr;
  if (sd_bus_message_new_method_call(bus, &question, object.service, object.path, object.interface, method) >= 0) {
    sd_bus_message_set_auto_start(question, 0);
    for (const char* argument : arguments) sd_bus_message_append_basic(question, 's', argument);
    sd_bus_error error{};
    if (sd_bus_call(bus, question, kCallTimeout.count(), &error, &answer) < 0)
      log::debug("{} of {} failed: {}", method, object.service, error.message != nullptr ? error.message : "");
    sd_bus_error_free(&error);
    sd_bus_message_unref(question);
  }
  return {answer, sd_bus_message_unref};
}

template <class Value>
Value bus_property(sd_bus* bus, const BusObject& object, const char* name, const char* type, Value fallback) {
  const BusMessage answer =
      call_method(bus, {object.service, object.path, kProperties}, "Get", {object.interface, name});
  Value value{};
  return answer && sd_bus_message_read(answer.get(), "v", type, &value) > 0 ? value : fallback;
}

int note_signal(sd_bus_message* message, void* events, sd_bus_error* /*error*/) {
  using Event = SystemBus::Event;
  // Any user can send us a signal directly, whatever our rules say. logind's go to all.
  if (sd_bus_message_get_destination(message) != nullptr) return 0;
  const std::string_view name = sd_bus_message_get_member(message);
  // Newer versions announce a shutdown twice, the second time as PrepareForShutdownWithMetadata.
  if (name != "PrepareForSleep" && name != "PrepareForShutdown") return 0;
  if (int begins = 0; sd_bus_message_read(message, "b", &begins) > 0) {
    const Event coming = name == "PrepareForSleep" ? Event::sleep : Event::shutdown;
    static_cast<std::vector<Event>*>(events)->push_back(begins != 0 ? coming : Event::awake);
  }
  return 0;
}

}  // namespace

void SystemBus::Close::operator()(sd_bus* bus) const { sd_bus_close_unref(bus); }

SystemBus::SystemBus() {
  sd_bus* bus = nullptr;
  if (const int result = sd_bus_open_system(&bus); result < 0) fail_system("connect to", "the system bus", -result);
  bus_.reset(bus);
  const auto listen = [&](const std::string& rule) {
    if (const int result = sd_bus_add_match(bus, nullptr, ("type='signal'," + rule).c_str(), note_signal, &events_);
        result < 0)
      fail_system("listen to", "the system bus", -result);
  };
  for (const BusObject& object : {kLogind, kNetworks}) {
    listen(fmt::format("sender='{}',path='{}'", object.service, object.path));
    listen(fmt::format("sender='org.freedesktop.DBus',member='NameOwnerChanged',arg0='{}'", object.service));
  }
}

MachineState SystemBus::machine_state() {
  const uint32_t metered = bus_property(bus_.get(), kNetworks, "Metered", "u", uint32_t{0});
  MachineState now{metered == kMeteredYes || metered == kMeteredGuessYes, PowerState::usual};
  if (bus_property(bus_.get(), kLogind, "IdleHint", "b", 0) != 0) now.power = PowerState::idle;
  if (bus_property(bus_.get(), kLogind, "OnExternalPower", "b", 1) == 0) now.power = PowerState::on_battery;
  return now;
}

// logind would take one request for both as a wish to handle the lid, which only a user at the seat may.
std::vector<Descriptor> SystemBus::delay() {
  std::vector<Descriptor> locks;
  for (const char* what : {"sleep", "shutdown"}) {
    const BusMessage answer =
        call_method(bus_.get(), kLogind, "Inhibit",
                    {what, "vmroam", "Sends your VMs' last changes to your other machines", "delay"});
    int fd = -1;
    if (!answer || sd_bus_message_read(answer.get(), "h", &fd) <= 0) return {};
    locks.emplace_back(::fcntl(fd, F_DUPFD_CLOEXEC, 3));
  }
  return locks;
}

Duration SystemBus::longest_delay() {
  const uint64_t microseconds = bus_property(bus_.get(), kLogind, "InhibitDelayMaxUSec", "t", uint64_t{5'000'000});
  return Duration(std::min<uint64_t>(microseconds, Duration(1h).count()));
}

std::vector<SystemBus::Event> SystemBus::wait(int stop, Duration timeout) {
  const auto drain = [&] {
    bool any = false;
    for (int result = 0; (result = sd_bus_process(bus_.get(), nullptr)) != 0; any = true) {
      if (result < 0) fail_system("listen to", "the system bus", -result);
    }
    return any;
  };
  if (!drain()) {
    std::array<pollfd, 2> waits{{{sd_bus_get_fd(bus_.get()), POLLIN, 0}, {stop, POLLIN, 0}}};
    ::poll(waits.data(), waits.size(), static_cast<int>(timeout / 1ms));
    drain();
  }
  return std::exchange(events_, {});
}

}  // namespace vmroam
