// The checks of the table in device_rules.cpp. Each returns a clause that says what this machine lacks for an element
// of a domain, or "" if it lacks nothing. They look at files and sockets, and may block.
#pragma once

#include "agent/hypervisor/domain_xml.hpp"
#include "agent/hypervisor/xml.hpp"

namespace vmroam::part {

using Node = pugi::xml_node;
using Place = const DomainPlace&;

// The namespace of the <metadata> that says which machine a definition's passed-through devices are of.
constexpr const char* kOwnDevicesNamespace = "urn:vmroam:own:1";

// The file that the element names is missing or unreadable.
std::string no_file(Node node, Place place);
// QEMU cannot make the file or socket that the element names.
std::string no_folder(Node node, Place place);
// A character device's file, address, port or certificate is missing.
std::string no_endpoint(Node device, Place place);
// A CD's or floppy's file, volume or server is missing.
std::string no_medium(Node drive, Place place);
// These check the network, bridge or device behind a network card, and the program passt.
std::string no_network(Node interface, Place place);
std::string no_passt(Node backend, Place place);
// A passed-through device is not plugged in, is another machine's, or may not be used.
std::string no_usb_device(Node device, Place place);
std::string not_own_device(Node device, Place place);
// These check for SPICE, SDL, the D-Bus display and its bus, and vhost-user graphics.
std::string no_spice(Node device, Place place);
std::string no_sdl(Node graphics, Place place);
std::string no_bus(Node graphics, Place place);
std::string no_bus_display(Node device, Place place);
std::string no_gpu_helper(Node video, Place place);
// The server of a <shmem> is missing.
std::string no_memory_server(Node shared, Place place);
// There is no graphics card for 3D acceleration.
std::string no_gpu(Node node, Place place);
// A display cannot listen on its address, or on its port.
std::string no_address(Node graphics, Place place);
std::string no_port(Node graphics, Place place);
// libvirt cannot read the host's SMBIOS tables, or count the events of <perf>.
std::string no_smbios(Node smbios, Place place);
std::string no_counters(Node perf, Place place);
// There is no certificate for SPICE over TLS.
std::string no_certificate(Node graphics, Place place);
// It always objects, since QEMU has no empty USB drive.
std::string no_empty_usb_drive(Node drive, Place place);
// The host's sound system cannot be used.
std::string no_sound_server(Node audio, Place place);
// These check tunings: pinned cores, NUMA nodes, numad, those that need qemu:///system, and huge pages.
std::string no_cores(Node node, Place place);
std::string no_numa_node(Node tuning, Place place);
std::string no_numad(Node node, Place place);
std::string no_privilege(Node tuning, Place place);
std::string no_huge_pages(Node node, Place place);
// These check for a smart card's database, /dev/vhost-vsock, a label's security model, libvirt's support of the iTCO
// watchdog, and a program that the domain names.
std::string no_card_database(Node card, Place place);
std::string no_vsock(Node device, Place place);
std::string no_security_model(Node label, Place place);
std::string no_itco(Node watchdog, Place place);
std::string no_program(Node program, Place place);
// It always objects, for an element that is made anew for each run.
std::string always(Node node, Place place);

// Returns whether QEMU carries an <interface>'s packets over a socket of its own.
bool is_socket(Node interface);

}  // namespace vmroam::part
