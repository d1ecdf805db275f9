// config.toml.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/config/address.hpp"
#include "common/time.hpp"

namespace vmroam {

struct Config {
  Address listen;
  Address directory_listen;
  std::string advertise;
  std::string directory_advertise;
  std::string libvirt_uri;
  Duration max_lag{};
  uint64_t max_space_bytes = 0;  // 0 for no limit
  bool replicate = true;
  Duration scrub_every = 0s;              // 0 for never
  std::optional<uint64_t> history_bytes;  // for each VM; nothing to go by the room that there is
  bool warm_memory = false;
  uint64_t memory_cache_bytes = 0;
  std::vector<std::string> warnings;  // about the lines of the file that are not in effect

  bool wants_to_be_cache() const { return max_space_bytes != 0 || !replicate; }
  // `directory_advertise`, or else the hosts of `advertise`, whose ports are the agent's.
  std::string directory_hosts() const;
  // A missing file gives the defaults.
  static Config load(const std::string& path);
};

// The file as text, so that an edit keeps the user's comments.
class ConfigFile {
 public:
  explicit ConfigFile(std::string path);

  static std::vector<std::string> keys();
  // The value in effect.
  std::string get(const std::string& key) const;
  void set(const std::string& key, const std::string& value);
  Config parsed() const;
  void save() const;

 private:
  std::string path_;
  std::string text_;
};

}  // namespace vmroam
