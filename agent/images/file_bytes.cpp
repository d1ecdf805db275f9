#include "agent/images/file_bytes.hpp"

#include <fcntl.h>

#include <filesystem>
#include <regex>

#include "common/error.hpp"
#include "common/os/descriptor.hpp"

namespace vmroam {
namespace {

Descriptor open_to_read(const std::string& path) {
  Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  if (!file) fail("cannot read {}: {}. Check its path and permissions.", path, std::generic_category().message(errno));
  return file;
}

uint64_t byte_at(std::string_view bytes, size_t offset) {
  return offset < bytes.size() ? static_cast<uint8_t>(bytes[offset]) : 0;
}

}  // namespace

uint64_t length_of(const std::string& path) {
  const off_t end = ::lseek(open_to_read(path).get(), 0, SEEK_END);
  if (end < 0) fail_system("measure", path);
  return static_cast<uint64_t>(end);
}

std::string bytes_at(const std::string& path, uint64_t offset, size_t length) {
  std::string bytes(length, '\0');
  const ssize_t count = ::pread(open_to_read(path).get(), bytes.data(), length, static_cast<off_t>(offset));
  if (count < 0) fail_system("read", path);
  bytes.resize(static_cast<size_t>(count));
  return bytes;
}

bool name_matches(const std::string& path, const char* pattern) {
  return std::regex_match(std::filesystem::path(path).filename().string(), std::regex(pattern, std::regex::icase));
}

bool has_at(std::string_view bytes, size_t offset, std::string_view text) {
  return offset <= bytes.size() && bytes.substr(offset).starts_with(text);
}

uint64_t little_endian_at(std::string_view bytes, size_t offset, size_t length) {
  uint64_t value = 0;
  while (length-- > 0) value = value << 8 | byte_at(bytes, offset + length);
  return value;
}

uint64_t big_endian_at(std::string_view bytes, size_t offset, size_t length) {
  uint64_t value = 0;
  for (size_t index = 0; index < length; ++index) value = value << 8 | byte_at(bytes, offset + index);
  return value;
}

}  // namespace vmroam
