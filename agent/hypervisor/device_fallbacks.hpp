// The fallbacks of the table in device_rules.cpp. Each changes a domain whose element this machine cannot give it. It
// returns a clause that says what the guest gets, or "" if the guest will not know the difference.
#pragma once

#include "agent/hypervisor/device_checks.hpp"

namespace vmroam::part {

// These remove the element, and differ only in what they say.
std::string drop(Node node, Place place);
std::string drop_quietly(Node node, Place place);
std::string drop_tuning(Node node, Place place);
std::string drop_label(Node label, Place place);
std::string drop_watchdog(Node watchdog, Place place);
// Lets the guest run on any core.
std::string unpin(Node node, Place place);
// Empties a drive.
std::string eject(Node drive, Place place);
// Puts NAT behind a network card. Throws if a running guest's card needs a tap device, and none is to be had.
std::string use_nat(Node interface, Place place);
// Puts QEMU's own NAT in the place of passt.
std::string use_built_in_nat(Node backend, Place place);
// Connects a character device to nothing.
std::string disconnect(Node device, Place place);
// Lets QEMU start without a device's server, and keep dialling it.
std::string keep_dialling(Node source, Place place);
// These remove a display, and add VNC unless there is a VNC or SPICE display left.
std::string use_other_display(Node graphics, Place place);
std::string use_vnc(Node graphics, Place place);
// Puts QEMU's own graphics card in the place of a vhost-user one.
std::string use_plain_gpu(Node video, Place place);
// Puts VGA in the place of the first QXL card, and removes a later one.
std::string use_vga(Node model, Place place);
// Sends sound through SPICE if there is such a display, and otherwise nowhere.
std::string use_display_for_sound(Node audio, Place place);
// Makes a display reachable only through libvirt.
std::string listen_nowhere(Node graphics, Place place);
// These leave it to libvirt to choose the port, the bus or the host's graphics card.
std::string use_any_port(Node graphics, Place place);
std::string use_new_bus(Node graphics, Place place);
std::string use_any_gpu(Node gl, Place place);
// Removes 3D acceleration from all displays and graphics cards.
std::string drop_3d(Node devices, Place place);
// Feeds the guest's random numbers from /dev/urandom.
std::string use_urandom(Node backend, Place place);
// Lets QEMU use this machine's own ROM.
std::string use_own_rom(Node node, Place place);

}  // namespace vmroam::part
