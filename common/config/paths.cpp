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

std::string variable(const char* name) {
  const char* value = std::getenv(name);
  return value == nullptr ? "" : value;
}

std::string xdg_folder(const char* name, const char* below_home) { return user_folder(name, below_home) + "/vmroam"; }

bool is_ours(const std::string& folder) {
  struct stat status {};
  return ::stat(folder.c_str(), &status) == 0 && status.st_uid == geteuid();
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
    std::string home = std::filesystem::absolute(given).lexically_normal();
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

void Paths::make_directories() const {
  for (const std::string& folder : {config, data, state, run}) real_file_system().make_directory(folder);
  for (const std::string& folder : {data, run}) {
    if (!is_ours(folder)) fail("{} belongs to another user. Run vmctl as that user, or set VMROAM_HOME.", folder);
  }
  if (::chmod(data.c_str(), 0700) != 0) fail_system("protect", data);
}

}  // namespace vmroam
