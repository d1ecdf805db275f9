#include "agent/hypervisor/uefi_files.hpp"

#include <filesystem>
#include <fstream>
#include <map>
#include <nlohmann/json.hpp>
#include <optional>

#include "common/config/paths.hpp"

namespace vmroam {
namespace {

constexpr std::string_view kQcow2Magic = "QFI\xfb";
constexpr size_t kQcow2SizeOffset = 24;  // of 8 bytes, big-endian

// Nothing if it describes another kind of firmware or is malformed. An empty file hides one of the same name.
std::optional<UefiFirmware> read_descriptor(const std::filesystem::path& path) {
  try {
    const nlohmann::json descriptor = nlohmann::json::parse(std::ifstream(path));
    const auto lists = [&](const char* key, const char* word) {
      return std::ranges::count(descriptor.at(key).get<std::vector<std::string>>(), word) != 0;
    };
    const nlohmann::json& mapping = descriptor.at("mapping");
    if (!lists("interface-types", "uefi") || mapping.value("mode", "split") != "split") return std::nullopt;
    UefiFirmware firmware{FlashFile::at(mapping.at("executable").at("filename")),
                          FlashFile::at(mapping.at("nvram-template").at("filename")),
                          lists("features", "secure-boot"),
                          lists("features", "enrolled-keys"),
                          lists("features", "requires-smm"),
                          {}};
    for (const nlohmann::json& target : descriptor.at("targets")) {
      if (target.at("architecture") == "x86_64") target.at("machines").get_to(firmware.machine_types);
    }
    if (firmware.machine_types.empty() || firmware.code.size_bytes == 0 || firmware.blank_variables.size_bytes == 0)
      return std::nullopt;
    return firmware;
  } catch (const std::exception&) {
    return std::nullopt;
  }
}

}  // namespace

FlashFile FlashFile::at(const std::string& path) {
  std::error_code error;
  const uint64_t size = std::filesystem::file_size(path, error);
  if (error) return {path, "raw", 0};
  std::string header(kQcow2SizeOffset + 8, '\0');
  std::ifstream(path, std::ios::binary).read(header.data(), std::ssize(header));
  if (!header.starts_with(kQcow2Magic)) return {path, "raw", size};
  FlashFile file{path, "qcow2", 0};
  for (const char byte : header.substr(kQcow2SizeOffset))
    file.size_bytes = file.size_bytes << 8 | static_cast<uint8_t>(byte);
  return file;
}

std::vector<UefiFirmware> installed_firmware(bool with_users_own) {
  std::vector<std::string> folders{"/usr/share", "/etc"};
  if (with_users_own) folders.push_back(user_folder("XDG_CONFIG_HOME", ".config"));
  std::map<std::string, std::filesystem::path> descriptors;
  for (const std::string& folder : folders) {
    std::error_code none;
    for (const auto& entry : std::filesystem::directory_iterator(folder + "/qemu/firmware", none)) {
      if (entry.path().extension() == ".json") descriptors[entry.path().filename()] = entry.path();
    }
  }
  std::vector<UefiFirmware> found;
  for (const auto& [name, path] : descriptors) {
    if (std::optional<UefiFirmware> firmware = read_descriptor(path)) found.push_back(std::move(*firmware));
  }
  return found;
}

}  // namespace vmroam
