#include "agent/hypervisor/device_checks.hpp"

#include <netdb.h>
#include <sys/socket.h>
#include <unistd.h>

#include <filesystem>
#include <fstream>

#include "common/error.hpp"
#include "common/os/descriptor.hpp"
#include "common/os/loop.hpp"
#include "common/os/process.hpp"
#include "common/text.hpp"

namespace vmroam::part {
namespace {

constexpr unsigned long kFirstLibvirtWithItco = 9'001'000;
constexpr unsigned long kFirstLibvirtWithPipewire = 9'010'000;

bool exists(const std::string& path) { return ::access(path.c_str(), F_OK) == 0 || errno != ENOENT; }

Node domain_of(Node node) { return node.root().first_element_by_path("domain"); }

// The first that it names, in itself or in its <source>.
std::string path_in(Node node) {
  for (const Node holder : {node, node.child("source"), node.child("backend").child("device")}) {
    for (const char* name : {"file", "dev", "dir", "path", "evdev", "socket", "rendernode", "runtimeDir"}) {
      if (std::string path = holder.attribute(name).value(); path.starts_with('/')) return path;
    }
  }
  const std::string_view text =
      trimmed(*node.child_value() != 0 ? node.child_value() : node.child("source").child_value("path"));
  return text.starts_with('/') ? std::string(text) : "";
}

std::string lack_of_path(const std::string& path, Place place) {
  if (path.empty()) return "";
  if (!exists(path)) return fmt::format("{} is not on this machine", path);
  return place.host.qemu_user || ::access(path.c_str(), R_OK) == 0 ? "" : fmt::format("you may not read {}", path);
}

// The errno of binding or connecting a socket to it, or 0. A host's name is left to QEMU.
int error_of(int (*operation)(int, const sockaddr*, socklen_t), const std::string& address, int type = SOCK_DGRAM,
             const char* port = nullptr) {
  addrinfo hints{};
  hints.ai_flags = AI_NUMERICHOST;
  addrinfo* found = nullptr;
  if (::getaddrinfo(address.c_str(), port, &hints, &found) != 0) return 0;
  const Descriptor probe(::socket(found->ai_family, type | SOCK_CLOEXEC, 0));
  const int yes = 1;
  const bool works = probe && ::setsockopt(probe.get(), SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes) == 0 &&
                     operation(probe.get(), found->ai_addr, found->ai_addrlen) == 0;
  const int error = works ? 0 : errno;
  ::freeaddrinfo(found);
  return error;
}

std::string lack_of_port(const std::string& address, const char* port, Place place) {
  const int error = error_of(::bind, address == "localhost" ? "127.0.0.1" : address, SOCK_STREAM, port);
  if (error == EACCES) return fmt::format("only root may use port {}", port);
  return error == EADDRINUSE && !place.for_later ? fmt::format("port {} is in use on this machine", port) : "";
}

std::string lack_of_address(const std::string& address) {
  return error_of(::bind, address) == 0 ? "" : fmt::format("{} is no address of this machine", address);
}

// Connecting a datagram socket sends nothing.
std::string lack_of_route(const std::string& address) {
  return error_of(::connect, address) == 0 ? "" : fmt::format("this machine has no route to {}", address);
}

std::string address_of(Node graphics) {
  return graphics.child("listen").attribute("address").as_string(graphics.attribute("listen").as_string("127.0.0.1"));
}

// Of a list like "0-3,^2,8".
unsigned long highest_in(std::string list) {
  std::ranges::replace(list, '-', ',');
  unsigned long highest = 0;
  for (size_t at = 0; at < list.size(); at = std::min(list.find(',', at), list.size()) + 1)
    highest = std::max(highest, std::strtoul(&list[at], nullptr, 10));
  return highest;
}

}  // namespace

bool is_socket(Node interface) {
  static const std::set<std::string> kTypes = {"server", "client", "mcast", "udp"};
  return kTypes.contains(xml::keyword(interface, "type"));
}

std::string no_file(Node node, Place place) { return lack_of_path(path_in(node), place); }

// For a file or a socket that QEMU makes.
std::string no_folder(Node node, Place place) {
  const std::string path = path_in(node);
  const std::string folder = std::filesystem::path(path).parent_path();
  if (path.empty() || (place.host.qemu_user ? exists(folder) : ::access(folder.c_str(), W_OK) == 0)) return "";
  return fmt::format("{} cannot be made on this machine", path);
}

std::string no_endpoint(Node device, Place place) {
  const std::string type = xml::keyword(device, "type");
  if (type == "pipe" && exists(path_in(device) + ".in")) return "";
  for (const Node source : device.children("source")) {
    const bool is_bound = xml::keyword(source, "mode") == "bind";
    const std::string host = source.attribute("host").value();
    std::string lack = is_bound ? lack_of_address(host) : type == "udp" ? lack_of_route(host) : "";
    if (lack.empty() && is_bound && type == "tcp")
      lack = lack_of_port(host, source.attribute("service").value(), place);
    if (!lack.empty()) return lack;
    if (xml::keyword(source, "tls") == "yes" && !exists("/etc/pki/qemu") && !exists("/etc/pki/libvirt-chardev"))
      return fmt::format("this machine has no certificate for the connection to {}", host);
  }
  const bool is_made = type == "file" || xml::keyword(device.child("source"), "mode") == "bind";
  return is_made ? no_folder(device, place) : no_file(device, place);
}

std::string no_medium(Node drive, Place place) {
  const Node source = drive.child("source");
  const std::string pool = source.attribute("pool").value();
  const std::string volume = source.attribute("volume").value();
  if ((place.without & kCdServer) != 0 && !source.attribute("protocol").empty())
    return fmt::format("QEMU cannot get {} from its server", source.attribute("name").as_string("a CD"));
  if (pool.empty()) return no_file(drive, place);
  return place.has_volume(pool, volume) ? "" : fmt::format("this machine has no {} in a pool '{}'", volume, pool);
}

std::string no_network(Node interface, Place place) {
  const std::string type = xml::keyword(interface, "type");
  const std::string name = (type == "ethernet" ? interface.child("target") : interface.child("source"))
                               .attribute(type == "network" || type == "bridge" ? type.c_str() : "dev")
                               .value();
  if (type == "network") return place.has_network(name) ? "" : fmt::format("this machine has no network '{}'", name);
  if (is_socket(interface)) {
    const Node source = interface.child("source");
    std::string lack =
        lack_of_address((type == "server" ? source : source.child("local")).attribute("address").value());
    const std::string address = source.attribute("address").value();
    if (!lack.empty()) return lack;
    return type == "server" ? lack_of_port(address, source.attribute("port").value(), place) : lack_of_route(address);
  }
  if (type == "vhostuser" || type == "vdpa") return no_file(interface, place);
  if (type == "ethernet" && xml::keyword(interface.child("target"), "managed") != "no")
    return place.host.qemu_user ? no_file(interface.child("script"), place) : "only qemu:///system makes tap devices";
  if (type != "bridge" && type != "direct" && type != "ethernet") return "";
  if (!exists("/sys/class/net/" + name))
    return fmt::format("this machine has no {} '{}'", type == "bridge" ? type : "network device", name);
  const bool may_use =
      place.host.qemu_user || type == "ethernet" || (type == "bridge" && exists("/etc/qemu/bridge.conf"));
  return may_use ? "" : fmt::format("only qemu:///system may use '{}' here", name);
}

std::string no_passt(Node /*backend*/, Place /*place*/) {
  return is_on_path("passt") ? "" : "this machine lacks passt";
}

std::string no_usb_device(Node device, Place /*place*/) {
  return xml::usb_device_is_here(device) ? ""
                                         : fmt::format("{} is not plugged into this machine", xml::usb_name(device));
}

std::string not_own_device(Node device, Place place) {
  std::string name = path_in(device);
  std::string path = name;
  if (const Node address = device.child("source").child("address"); !address.attribute("uuid").empty()) {
    name = fmt::format("mediated device {}", address.attribute("uuid").value());
    path = fmt::format("/sys/bus/mdev/devices/{}", address.attribute("uuid").value());
  } else if (const Node adapter = device.child("source").child("adapter"); !adapter.empty()) {
    name = fmt::format("the SCSI device on {}", adapter.attribute("name").value());
  } else if (!address.empty()) {
    const auto part = [&](const char* which) { return address.attribute(which).as_uint(); };
    const std::string slot =
        fmt::format("{:04x}:{:02x}:{:02x}.{:x}", part("domain"), part("bus"), part("slot"), part("function"));
    name = "PCI device " + slot;
    path = "/sys/bus/pci/devices/" + slot;
  }
  if (name.empty()) name = fmt::format("the passed-through <{}>", device.name());
  const Node mark = xml::metadata_in(domain_of(device), kOwnDevicesNamespace);
  if (!mark.empty() && mark.attribute("machine").as_uint() != number(place.machine))
    return name + " is a device of another machine";
  if (!path.empty() && !exists(path)) return name + " is not on this machine";
  if (place.host.qemu_user || (!path.starts_with("/sys/") && ::access(path.c_str(), R_OK | W_OK) == 0)) return "";
  const bool is_set_up_for_user = path.starts_with("/sys/") && xml::keyword(device, "managed") != "yes";
  return is_set_up_for_user ? "" : fmt::format("only qemu:///system may pass {} through", name);
}

std::string no_spice(Node /*device*/, Place place) {
  return place.host.displays.contains("spice") ? "" : "this machine's QEMU lacks SPICE";
}

std::string no_sdl(Node graphics, Place place) {
  std::string displays;  // libvirt lists SDL even where QEMU lacks its module
  attempt([&] { displays = run_process({place.host.emulator, "-display", "help"}); });
  if (displays.find("\nsdl\n") == std::string::npos) return "this machine's QEMU lacks SDL";
  const std::string display = graphics.attribute("display").value();
  if (display.starts_with(':') && !exists("/tmp/.X11-unix/X" + display.substr(1, display.find('.') - 1)))
    return fmt::format("this machine has no X display {} for SDL", display);
  const std::string lack = lack_of_path(graphics.attribute("xauth").value(), place);
  return lack.empty() ? "" : lack + " for SDL";
}

std::string no_bus(Node graphics, Place place) {
  if (!place.host.displays.contains("dbus")) return "this machine's QEMU lacks the D-Bus display";
  const std::string address = graphics.attribute("address").value();
  const std::string prefix = "unix:path=";
  if (!address.starts_with(prefix)) return "";
  const std::string lack = lack_of_path(address.substr(prefix.size(), address.find(',') - prefix.size()), place);
  return lack.empty() ? "" : lack + " for the D-Bus display";
}

std::string no_bus_display(Node device, Place /*place*/) {
  return device.parent().find_child_by_attribute("graphics", "type", "dbus").empty() ? "there is no D-Bus display" : "";
}

std::string no_gpu_helper(Node /*video*/, Place /*place*/) {
  return exists("/dev/dri") && exists("/usr/share/qemu/vhost-user/50-qemu-gpu.json")
             ? ""
             : "this machine cannot run a vhost-user graphics card";
}

std::string no_memory_server(Node shared, Place place) {
  const std::string usual = fmt::format("/var/lib/libvirt/shmem-{}-sock", shared.attribute("name").value());
  return lack_of_path(shared.child("server").attribute("path").as_string(usual.c_str()), place);
}

std::string no_gpu(Node /*node*/, Place /*place*/) {
  return exists("/dev/dri") ? "" : "this machine has no graphics card for 3D acceleration";
}

std::string no_address(Node graphics, Place place) {
  const Node listen = graphics.child("listen");
  if (const std::string network = listen.attribute("network").value(); !network.empty())
    return place.has_network(network) ? "" : fmt::format("this machine has no network '{}'", network);
  if (std::string lack = no_folder(listen.empty() ? graphics : listen, place); !lack.empty()) return lack;
  return lack_of_address(address_of(graphics));
}

std::string no_port(Node graphics, Place place) {
  return lack_of_port(address_of(graphics), graphics.attribute("port").value(), place);
}

std::string no_smbios(Node /*smbios*/, Place place) {
  return place.host.qemu_user && exists("/usr/sbin/dmidecode") ? ""
                                                               : "libvirt cannot read this machine's SMBIOS tables";
}

std::string no_counters(Node /*perf*/, Place place) {
  return (place.without & kCounters) != 0 ? "libvirt cannot count the events of <perf> on this machine" : "";
}

std::string no_certificate(Node /*graphics*/, Place place) {
  return place.host.qemu_user && exists("/etc/pki/libvirt-spice") ? "" : "this machine has no certificate for SPICE";
}

std::string no_empty_usb_drive(Node /*drive*/, Place /*place*/) { return "QEMU has no empty USB drive"; }

std::string no_sound_server(Node audio, Place place) {
  if ((place.without & kHostSound) != 0) return "QEMU cannot use this machine's sound system";
  if (xml::keyword(audio, "type") == "pipewire" && place.host.libvirt_version < kFirstLibvirtWithPipewire)
    return "this machine's libvirt does not know PipeWire";
  if (xml::keyword(audio, "type") == "file") return no_folder(audio, place);
  const std::string server = audio.attribute("serverName").value();
  const size_t slash = server.find('/');
  return slash == std::string::npos ? no_file(audio, place) : lack_of_path(server.substr(slash), place);
}

std::string no_cores(Node node, Place /*place*/) {
  for (const pugi::xpath_node& found : node.select_nodes("@cpuset | */@cpuset")) {
    const unsigned long core = highest_in(found.attribute().value());
    if (!exists(fmt::format("/sys/devices/system/cpu/cpu{}", core)))
      return fmt::format("this machine has no core {}", core);
  }
  return "";
}

std::string no_numa_node(Node tuning, Place /*place*/) {
  for (const pugi::xpath_node& found : tuning.select_nodes("*/@nodeset")) {
    const unsigned long node = highest_in(found.attribute().value());
    if (!exists(fmt::format("/sys/devices/system/node/node{}", node)))
      return fmt::format("this machine has no NUMA node {}", node);
  }
  return "";
}

std::string no_numad(Node /*node*/, Place /*place*/) { return is_on_path("numad") ? "" : "this machine lacks numad"; }

std::string no_privilege(Node tuning, Place place) {
  return place.host.qemu_user ? "" : fmt::format("only qemu:///system allows <{}>", tuning.name());
}

std::string no_huge_pages(Node node, Place /*place*/) {
  const Node memory = domain_of(node).child("memory");
  const size_t unit = std::string_view("bkmgt").find((xml::keyword(memory, "unit") + "k")[0]);
  uint64_t reserved_bytes = 0;
  std::error_code none;
  for (const auto& size : std::filesystem::directory_iterator("/sys/kernel/mm/hugepages", none)) {
    uint64_t count = 0;
    std::ifstream(size.path() / "nr_hugepages") >> count;
    const std::string name = size.path().filename();  // like hugepages-2048kB
    reserved_bytes += count * kKiB * std::strtoull(&name[name.find('-') + 1], nullptr, 10);
  }
  const bool suffice = reserved_bytes != 0 && reserved_bytes >= memory.text().as_ullong()
                                                                    << (10 * std::min<size_t>(unit, 4));
  return suffice ? "" : "this machine has not set enough huge pages aside";
}

std::string no_card_database(Node card, Place place) {
  return lack_of_path(card.child("database").text().as_string("/etc/pki/nssdb"), place);
}

std::string no_vsock(Node /*device*/, Place place) { return lack_of_path("/dev/vhost-vsock", place); }

// libvirt labels each guest anew, by the means that its machine has. A label that the user chose stays where it can.
std::string no_security_model(Node label, Place place) {
  const std::string type = xml::keyword(label, "type");
  const std::string model = xml::keyword(label, "model");
  const bool is_generated = std::string_view(label.parent().name()) == "domain" &&
                            (type.empty() || type == "dynamic") && label.child("baselabel").empty();
  if (!is_generated && (model.empty() || place.host.security_models.contains(model))) return "";
  return fmt::format("this machine's libvirt does not use {}", model);
}

// Every q35 machine has this watchdog, which only newer libvirts can name.
std::string no_itco(Node /*watchdog*/, Place place) {
  return place.host.libvirt_version < kFirstLibvirtWithItco ? "this machine's libvirt cannot set up the iTCO watchdog"
                                                            : "";
}

std::string no_program(Node program, Place /*place*/) {
  return ::access(path_in(program).c_str(), X_OK) == 0 ? "" : "it is elsewhere";
}

std::string always(Node /*node*/, Place /*place*/) { return "it is made anew for each run"; }

}  // namespace vmroam::part
