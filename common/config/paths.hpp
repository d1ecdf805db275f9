// The names of vmroam's folders and files on one machine.
#pragma once

#include <optional>
#include <string>

namespace vmroam {

// Returns the XDG folder that the environment variable `name` gives, or else `below_home` in the home folder.
std::string user_folder(const char* name, const char* below_home);

// The advice that follows a complaint about a missing data folder.
inline const std::string kMountRemedy = "If it is on a drive that is not mounted, mount that and run 'vmctl up'.";

// Where one machine keeps its files: under VMROAM_HOME, or else in the XDG folders.
struct Paths {
  std::string config;
  std::string data;
  std::string state;
  std::string run;

  // Works out the folders from the environment, without making them.
  static Paths from_environment();
  // Makes the four folders. Throws if `data` or `run` is another user's, or if `data` lies behind a broken link.
  void make_directories() const;
  // Returns a sentence for the user if the data folder lies behind a symbolic link that leads nowhere.
  std::optional<std::string> broken_link() const;
  // Returns a sentence for the user if the data folder is gone or empty for any other reason than that it was never
  // used. Call it when the folder has no identity in it.
  std::optional<std::string> absence_of_data() const;

  std::string config_file() const { return config + "/config.toml"; }
  std::string agent_identity() const { return data + "/identity"; }
  std::string agent_lock() const { return data + "/agent.lock"; }
  std::string agent_log() const { return state + "/agent.log"; }
  // An empty file, apart from the data folder, that says that an agent has run on it.
  std::string used_mark() const { return state + "/used"; }
  std::string unpacked() const { return data + "/unpacked"; }
  std::string listed() const { return data + "/listed"; }
  std::string directory_data() const { return data + "/directory"; }
  std::string directory_identity() const { return directory_data() + "/identity"; }
  std::string directory_lock() const { return data + "/directory.lock"; }
  std::string directory_log() const { return state + "/directory.log"; }
  std::string control_socket() const { return run + "/control"; }
  std::string nbd_socket() const { return run + "/nbd"; }
};

}  // namespace vmroam
