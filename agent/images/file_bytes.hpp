// Reads bytes and numbers from other programs' files. The calls that open a file block.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace vmroam {

// Returns the length of a file or a block device. Throws if it cannot be read.
uint64_t length_of(const std::string& path);
// Reads `length` bytes, or fewer at the file's end. Throws if it cannot be read.
std::string bytes_at(const std::string& path, uint64_t offset, size_t length);

// Returns whether the whole of the file's own name matches the regular expression, in any case.
bool name_matches(const std::string& path, const char* pattern);

// Returns whether `bytes` has `text` at `offset`.
bool has_at(std::string_view bytes, size_t offset, std::string_view text);
// These read a number of up to 8 bytes. What lies past the end counts as zero.
uint64_t little_endian_at(std::string_view bytes, size_t offset, size_t length);
uint64_t big_endian_at(std::string_view bytes, size_t offset, size_t length);

}  // namespace vmroam
