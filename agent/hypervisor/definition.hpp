// What the makers and the changers of a definition share. Only this folder's sources include it.
#pragma once

#include "agent/hypervisor/xml.hpp"

namespace vmroam {

// Returns a random UUID of version 4.
std::string random_uuid();
// Gives a random MAC address to each network card that has none. Else libvirt would make up another at each start, and
// the guest would see a new card.
void give_mac_addresses(pugi::xml_node devices);
// Puts the common keywords into lower case, since libvirt knows them only so.
void lower_keywords(pugi::xml_node domain);

// Returns the name of the drive with this index on a bus, such as "vda" or "sdab".
std::string numbered_drive(const std::string& bus, size_t index);
// These add a drive after those that are there, and return it. A CD drive gets a free name.
pugi::xml_node add_disk(pugi::xml_node devices, const std::string& name, const std::string& bus, uint64_t sector_bytes);
pugi::xml_node add_cd_drive(pugi::xml_node devices, const std::string& bus, const std::string& iso);
// Returns the first CD drive, or an empty node.
pugi::xml_node first_cd_drive(pugi::xml_node domain);
// Puts the file `path` into a drive. "" empties it.
void set_medium(pugi::xml_node drive, const std::string& path);
// Makes a <topology> of one socket, keeping its threads for each core if they divide `cpus`.
void set_cores(pugi::xml_node topology, unsigned cpus);

}  // namespace vmroam
