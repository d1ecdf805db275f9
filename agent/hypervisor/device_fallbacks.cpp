#include "agent/hypervisor/device_fallbacks.hpp"

#include "agent/hypervisor/definition.hpp"
#include "common/error.hpp"

namespace vmroam::part {

std::string drop(Node node, Place /*place*/) { return xml::remove(node), "the guest goes without it"; }

std::string drop_quietly(Node node, Place /*place*/) { return xml::remove(node), ""; }

std::string drop_tuning(Node node, Place /*place*/) { return xml::remove(node), "the guest runs without that tuning"; }

std::string drop_label(Node label, Place /*place*/) {
  const bool is_chosen = xml::keyword(label, "type") == "static";
  xml::remove(label);
  return is_chosen ? "the guest goes without its label" : "";
}

std::string drop_watchdog(Node watchdog, Place /*place*/) {
  const std::string action = xml::keyword(watchdog, "action");
  xml::remove(watchdog);
  return action.empty() || action == "reset" ? "" : fmt::format("its action is not '{}'", action);
}

std::string unpin(Node node, Place /*place*/) {
  for (const pugi::xpath_node& pin : node.select_nodes("*[@cpuset]")) xml::remove(pin.node());
  for (const char* attribute : {"cpuset", "placement"}) node.remove_attribute(attribute);
  return "the guest runs on any core";
}

std::string eject(Node drive, Place /*place*/) {
  set_medium(drive, "");
  return fmt::format("drive {} is empty", xml::drive_name(drive));
}

// The guest keeps its network card, and finds NAT behind it.
std::string use_nat(Node interface, Place place) {
  const std::string model = xml::keyword(interface.child("model"), "type");
  // The state of such a card says whether a tap device is behind it, and does not load where none is.
  const bool needs_tap = !place.booting && !is_socket(interface) && (model.starts_with("virtio") || model == "vmxnet3");
  if (needs_tap && !place.has_network("default")) {
    fail(
        "{}, and the guest's {} network card cannot change to user-mode NAT while it runs. Make that here, or start "
        "libvirt's network 'default'. With <interface type='user'> in 'vmctl edit', it moves anywhere from its next "
        "boot.",
        no_network(interface, place), model);
  }
  static const std::set<std::string> kOfTheCard = {"mac", "model", "address", "boot", "link", "rom", "alias", "acpi"};
  for (const Node& element : std::vector(interface.begin(), interface.end())) {
    const std::string name = element.name();
    if (!kOfTheCard.contains(name) && !(needs_tap && (name == "driver" || name == "mtu"))) xml::remove(element);
  }
  interface.remove_attributes();
  if (!needs_tap) return xml::set(interface, "type", "user"), "the guest gets NAT in its place";
  xml::set(xml::set(interface, "type", "network").append_child("source"), "network", "default");
  return "the guest gets libvirt's network 'default' in its place";
}

std::string use_built_in_nat(Node backend, Place /*place*/) {
  xml::remove_children(backend.parent(), "portForward");
  xml::remove_children(backend.parent(), "source");
  xml::remove(backend);
  return "the guest gets QEMU's own NAT, with no forwarded ports";
}

std::string disconnect(Node device, Place /*place*/) {
  for (const char* element : {"source", "protocol"}) xml::remove_children(device, element);
  xml::set(device, "type", "null");
  return fmt::format("the guest's <{}> is connected to nothing", device.name());
}

// QEMU then starts without the server, and keeps dialling it.
std::string keep_dialling(Node source, Place /*place*/) {
  xml::set(xml::set(xml::child(source, "reconnect"), "enabled", "yes"), "timeout", "2");
  return "";
}

std::string use_other_display(Node graphics, Place /*place*/) {
  Node devices = graphics.parent();
  xml::remove(graphics);
  if (!devices.select_nodes("graphics[@type = 'vnc' or @type = 'spice']").empty())
    return "only the other display shows the guest";
  xml::set(xml::set(devices.append_child("graphics"), "type", "vnc").append_child("listen"), "type", "none");
  return "the display is VNC";
}

std::string use_vnc(Node graphics, Place place) {
  use_other_display(graphics, place);
  return "the display is VNC, without sound. On Debian 13, install qemu-system-modules-spice";
}

std::string use_plain_gpu(Node video, Place /*place*/) {
  xml::remove_children(video, "driver");
  xml::remove_children(video.child("model"), "acceleration");
  return "the guest gets QEMU's own, with no 3D acceleration";
}

std::string use_vga(Node model, Place /*place*/) {
  const bool is_first = model.parent().previous_sibling("video").empty();
  if (!is_first) return xml::remove(model.parent()), "the guest goes without its second QXL display";
  model.remove_attributes();
  xml::set(model, "type", "vga");
  return "the guest gets a VGA card in the place of QXL";
}

// Sound cards refer to it, so it stays.
std::string use_display_for_sound(Node audio, Place place) {
  const std::string id = audio.attribute("id").as_string("1");
  const bool was_spice = xml::keyword(audio, "type") == "spice";
  const bool has_spice = place.host.displays.contains("spice") &&
                         !audio.parent().find_child_by_attribute("graphics", "type", "spice").empty();
  audio.remove_children();
  audio.remove_attributes();
  xml::set(xml::set(audio, "id", id), "type", has_spice ? "spice" : "none");
  return was_spice ? "" : has_spice ? "sound goes through the viewer" : "the guest has no sound";
}

std::string listen_nowhere(Node graphics, Place /*place*/) {
  for (const char* attribute : {"listen", "socket", "port", "tlsPort", "autoport", "websocket", "defaultMode"})
    graphics.remove_attribute(attribute);
  for (const char* element : {"listen", "channel"}) xml::remove_children(graphics, element);
  xml::set(graphics.append_child("listen"), "type", "none");
  return "only a viewer that attaches through libvirt can show the display";
}

std::string use_any_port(Node graphics, Place /*place*/) {
  for (const char* attribute : {"port", "tlsPort", "websocket"}) graphics.remove_attribute(attribute);
  xml::set(graphics, "autoport", "yes");
  return "libvirt chooses another for the display";
}

std::string use_new_bus(Node graphics, Place /*place*/) { return graphics.remove_attribute("address"), ""; }

std::string use_any_gpu(Node gl, Place /*place*/) {
  return gl.remove_attribute("rendernode"), "libvirt chooses a graphics card";
}

std::string drop_3d(Node devices, Place /*place*/) {
  for (const pugi::xpath_node& found : devices.select_nodes(
           "graphics[@type != 'egl-headless']/gl | graphics[@type = 'egl-headless'] | video/model/acceleration"))
    xml::remove(found.node());
  return "the guest goes without it";
}

std::string use_urandom(Node backend, Place /*place*/) {
  backend.remove_children();
  backend.remove_attributes();
  xml::set(backend, "model", "random").text() = "/dev/urandom";
  return "the guest's randomness comes from /dev/urandom";
}

std::string use_own_rom(Node node, Place /*place*/) {
  return xml::remove(node), "the guest gets this machine's own ROM";
}

}  // namespace vmroam::part
