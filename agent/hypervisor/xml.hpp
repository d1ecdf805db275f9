// The little that we add to pugixml, mostly for libvirt's domains.
#pragma once

#include <pugixml.hpp>
#include <string>
#include <string_view>

namespace vmroam::xml {

// Parses `text` into `document`, and returns its root. Throws, naming the line, unless it is well formed, and also if
// it is too large or too deep.
pugi::xml_node parse(pugi::xml_document& document, std::string_view text);
// Parses libvirt's XML in the same way, and throws unless it has this root.
pugi::xml_node parse(pugi::xml_document& document, std::string_view text, const char* root);

// Returns a child, which it adds if it is missing.
pugi::xml_node child(pugi::xml_node parent, const char* name);
// Sets an attribute, which it adds if it is missing, and returns `node`.
pugi::xml_node set(pugi::xml_node node, const char* attribute, const std::string& value);

// Returns an attribute trimmed and in lower case, or "".
std::string keyword(pugi::xml_node node, const char* attribute);
// Removes every child of that name.
void remove_children(pugi::xml_node parent, const char* name);

// Sets a domain's UUID, also where its SMBIOS tables repeat it.
void set_uuid(pugi::xml_node domain, const std::string& uuid);
// Returns a UUID in lower case and with dashes. Whatever is no UUID stays as it is.
std::string canonical_uuid(std::string_view text);
// Makes QEMU show the guest this UUID, whatever libvirt knows the domain by. With "" it shows the domain's own.
void set_guest_uuid(pugi::xml_node domain, const std::string& uuid);
// Returns the UUID that the guest sees.
std::string guest_uuid(pugi::xml_node domain);
// Returns the element of the domain's <metadata> in that namespace, or an empty node. libvirt keeps one of each.
pugi::xml_node metadata_in(pugi::xml_node domain, const char* name_space);
// Removes a node from its parent. An empty node is ignored.
void remove(pugi::xml_node node);
// Returns a <disk>'s name, such as "vda".
std::string drive_name(pugi::xml_node disk);
// Returns whether a <disk> is one of the VM's own, and not a CD or a floppy.
bool is_replicated(pugi::xml_node disk);
// These name a USB <hostdev> for the user, and say whether it is plugged into this machine.
std::string usb_name(pugi::xml_node device);
bool usb_device_is_here(pugi::xml_node device);
// Puts the CPU that a guest got in the place of the one that its domain asked for.
void set_actual_cpu(pugi::xml_node domain, pugi::xml_node actual);
// Prints a node, indented and with single quotes as libvirt does.
std::string text_of(pugi::xml_node node);

}  // namespace vmroam::xml
