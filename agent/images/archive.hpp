// Compressed files and archives, through libarchive. It blocks.
#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

namespace vmroam {

// Returns whether it is a regular file that begins like one that unpack() takes.
bool is_packed(const std::string& path);

// It is told how much of the packed file has been read, before each write. It may throw.
using UnpackProgress = std::function<void(uint64_t done_bytes, uint64_t total_bytes)>;

// Takes one layer of packing off, and returns the paths of the plain files that it has written under `folder`. Their
// zeroes take no space. Throws if the file is cut off or fails a checksum.
std::vector<std::string> unpack(const std::string& path, const std::string& folder, const UnpackProgress& progress);

}  // namespace vmroam
