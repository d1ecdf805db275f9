#include "common/config/paths.hpp"

#include <pwd.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cstdlib>
#include <filesystem>

#include "common/error.hpp"
#include "common/os/file_system.hpp"

namespace vmroam {
namespace {

namespace fs = std::filesystem;

std::string variable(const char* name) {
  const char* value = std::getenv(name);
  return value == nullptr ? "" : value;
}

std::string xdg_folder(const char* name, const char* below_home) { return user_folder(name, below_home) + "/vmroam"; }

bool is_ours(const std::string& folder) {
  struct stat status {};
  return ::stat(folder.c_str(), &status) == 0 && status.st_uid == geteuid();
}

// Whether it would be on a drive, going by its path, and none is mounted on the way to it.
bool is_on_absent_drive(const std::string& path) {
  if (!path.starts_with("/mnt/") && !path.starts_with("/media/") && !path.starts_with("/run/media/")) return false;
  struct stat nearest {};
  struct stat system {};
  for (fs::path folder = path; ::stat(folder.c_str(), &nearest) != 0 && folder.has_relative_path();)
    folder = folder.parent_path();
  return ::stat(path.starts_with("/run/") ? "/run" : "/", &system) == 0 && system.st_dev == nearest.st_dev;
}

}  // namespace

std::string user_folder(const char* name, const char* below_home) {
  if (std::string folder = variable(name); folder.starts_with('/')) return folder;
  std::string home = variable("HOME");
  if (const passwd* user = home.empty() ? getpwuid(geteuid()) : nullptr) home = user->pw_dir;
  if (home.empty()) fail("cannot find your home folder. Set HOME or VMROAM_HOME.");
  return fmt::format("{}/{}", home, below_home);
}

Paths Paths::from_environment() {
  if (const std::string given = variable("VMROAM_HOME"); !given.empty()) {
    std::string home = fs::absolute(given).lexically_normal();
    if (home.ends_with('/')) home.pop_back();
    return {home, home + "/data", home + "/log", home + "/run"};
  }
  Paths paths{xdg_folder("XDG_CONFIG_HOME", ".config"), xdg_folder("XDG_DATA_HOME", ".local/share"),
              xdg_folder("XDG_STATE_HOME", ".local/state"), ""};
  // cron and su leave the variable unset or wrong, and must still find the agent of the desktop session.
  paths.run = paths.state + "/run";
  for (const std::string& folder : {fmt::format("/run/user/{}", geteuid()), variable("XDG_RUNTIME_DIR")}) {
    if (folder.starts_with('/') && is_ours(folder)) paths.run = folder + "/vmroam";
  }
  return paths;
}

std::optional<std::string> Paths::broken_link() const {
  std::error_code none;
  for (fs::path path = data; path.has_relative_path() && !fs::exists(path, none); path = path.parent_path()) {
    if (!fs::is_symlink(path, none)) continue;
    return fmt::format("this machine's data folder is not there: {} is a link to {}, which is missing.", path.string(),
                       fs::read_symlink(path, none).string());
  }
  return std::nullopt;
}

std::optional<std::string> Paths::absence_of_data() const {
  if (std::optional<std::string> link = broken_link()) return link;
  std::error_code none;
  if (fs::exists(used_mark(), none) || (!fs::exists(data, none) && is_on_absent_drive(data)))
    return fmt::format("this machine's data folder, {}, is missing or empty.", data);
  return std::nullopt;
}

void Paths::make_directories() const {
  if (const std::optional<std::string> link = broken_link()) fail("{} {}", *link, kMountRemedy);
  for (const std::string& folder : {config, data, state, run}) real_file_system().make_directory(folder);
  for (const std::string& folder : {data, run}) {
    if (!is_ours(folder)) fail("{} belongs to another user. Run vmctl as that user, or set VMROAM_HOME.", folder);
  }
  if (::chmod(data.c_str(), 0700) != 0) fail_system("protect", data);
}

}  // namespace vmroam
