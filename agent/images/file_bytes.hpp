// Looking into other programs' files.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace vmroam {

// Of a file or a block device. Both throw if it cannot be read.
uint64_t length_of(const std::string& path);
// Fewer at its end.
std::string bytes_at(const std::string& path, uint64_t offset, size_t length);

// Whether the whole of the file's own name matches the regular expression, in any case.
bool name_matches(const std::string& path, const char* pattern);

bool has_at(std::string_view bytes, size_t offset, std::string_view text);
// What lies past the end counts as zero.
uint64_t little_endian_at(std::string_view bytes, size_t offset, size_t length);
uint64_t big_endian_at(std::string_view bytes, size_t offset, size_t length);

}  // namespace vmroam
