// The changes that a user makes to a definition. Each function named with_ or without_ returns the new definition.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace vmroam {

// Renames the domain.
std::string with_name(const std::string& definition, const std::string& name);
// These set the memory and the number of processors. They throw if those are divided into NUMA cells.
std::string with_memory(const std::string& definition, uint64_t bytes);
std::string with_cpus(const std::string& definition, unsigned cpus);
// Puts `iso` into the first CD drive, which is added if there is none. "" empties it.
std::string with_cd(const std::string& definition, const std::string& iso);

// Returns a free name for a disk on the bus of the first one, or on virtio if its sectors are not of 512 bytes.
std::string next_disk_name(const std::string& definition, uint64_t sector_bytes);
// Adds a disk, whose bus follows from its name. Throws if the name is malformed or taken.
std::string with_disk(const std::string& definition, const std::string& name, uint64_t sector_bytes);
// Removes the drive of that name, if there is one.
std::string without_disk(const std::string& definition, const std::string& name);
// Returns a disk's bus, such as "virtio".
std::string bus_of(const std::string& definition, const std::string& disk);

// Checks a definition that the user has edited, and returns it as we store it. Throws if it has other disks, or a
// change that would have no effect.
std::string check_edited(std::string_view edited, const std::string& original);
// Names what `definition` asks for, and `original` did not, that vmroam decides by itself.
std::vector<std::string> overruled_changes(const std::string& definition, const std::string& original);

}  // namespace vmroam
