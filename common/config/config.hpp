// Reads and edits config.toml, which holds one machine's settings.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/config/address.hpp"
#include "common/time.hpp"

namespace vmroam {

// The settings in effect. Each field has the name of its key, apart from the sizes.
struct Config {
  Address listen;
  Address directory_listen;
  std::string advertise;
  std::string directory_advertise;
  std::string libvirt_uri;
  Duration max_lag{};
  uint64_t max_space_bytes = 0;  // 0 means no limit.
  bool replicate = true;
  Duration scrub_every = 0s;              // 0 means never.
  std::optional<uint64_t> history_bytes;  // It is for each VM. If unset, the free space decides.
  bool warm_memory = false;
  bool suspend_on_sleep = false;
  uint64_t memory_cache_bytes = 0;
  std::vector<std::string> warnings;  // They name the lines of the file that are not in effect.

  // Returns whether the settings let this machine hold less than a full replica.
  bool wants_to_be_cache() const { return max_space_bytes != 0 || !replicate; }
  // Returns what the directory advertises: `directory_advertise`, or else the hosts of `advertise` with the directory's
  // port in place of the agent's.
  std::string directory_hosts() const;
  // Reads the file, and throws if it is invalid. A missing file gives the defaults.
  static Config load(const std::string& path);
};

// The file as text, so that an edit keeps the user's comments.
class ConfigFile {
 public:
  // Reads the file. A missing one counts as empty.
  explicit ConfigFile(std::string path);

  // Returns the names of all settings.
  static std::vector<std::string> keys();
  // Returns a setting's value as it is written, or its default. Throws if there is no such key.
  std::string get(const std::string& key) const;
  // Changes a setting in the text, until save(). Throws a usage error for a bad key or value.
  void set(const std::string& key, const std::string& value);
  // Returns the settings in the text. Throws, naming the line, if one is invalid.
  Config parsed() const;
  // Replaces the file atomically, following a symbolic link.
  void save() const;

 private:
  std::string path_;
  std::string text_;
};

}  // namespace vmroam
