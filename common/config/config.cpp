#include "common/config/config.hpp"

#include <toml++/toml.h>
#include <unistd.h>

#include <filesystem>
#include <map>
#include <sstream>

#include "common/error.hpp"
#include "common/os/file_system.hpp"
#include "common/os/loop.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam {
namespace {

constexpr unsigned kConfigVersion = 1;
constexpr uint16_t kAgentPort = 7440;
constexpr uint16_t kDirectoryPort = 7441;

struct Setting {
  std::string fallback;
  void (*apply)(Config& config, const std::string& value);
};

std::string checked_advertise(const std::string& value) {
  advertised_addresses({"127.0.0.1", kAgentPort}, value);
  return value;
}

bool parse_switch(const std::string& value) {
  const std::string word = lowercase(trimmed(value));
  if (word == "true" || word == "on" || word == "yes") return true;
  if (word != "false" && word != "off" && word != "no") fail(Failure::usage, "'{}' is neither true nor false.", value);
  return false;
}

// Whoever writes 20 means 20G, and a limit of 20 bytes would throw away all that may go.
std::optional<std::string> lack_of_unit(const std::string& key, const std::string& value) {
  const std::string_view typed = trimmed(value);
  if ((key != "max_space" && key != "history_space" && key != "memory_cache") ||
      typed.find_first_not_of("0123456789.") != std::string_view::npos ||
      typed.find_first_not_of("0.") == std::string_view::npos || parse_size(typed) >= kMiB)
    return std::nullopt;
  return fmt::format("'{0}' has no unit, and would mean {0} bytes. Write it like {1}G.", typed,
                     parse_size(typed) < kKiB ? typed : "20");
}

const std::map<std::string, Setting>& settings() {
  using Value = const std::string&;
  static const std::map<std::string, Setting> table = {
      {"listen", {"*:7440", [](Config& c, Value v) { c.listen = parse_address(v, kAgentPort); }}},
      {"directory_listen",
       {"*:7441", [](Config& c, Value v) { c.directory_listen = parse_address(v, kDirectoryPort); }}},
      {"advertise", {"", [](Config& c, Value v) { c.advertise = checked_advertise(v); }}},
      {"directory_advertise", {"", [](Config& c, Value v) { c.directory_advertise = checked_advertise(v); }}},
      {"libvirt_uri",
       {geteuid() == 0 ? "qemu:///system" : "qemu:///session",
        [](Config& c, Value v) {
          if (v.find("://") == std::string::npos) fail(Failure::usage, "'{}' is not a URI like qemu:///session.", v);
          c.libvirt_uri = trimmed(v);
        }}},
      {"max_lag", {"10m", [](Config& c, Value v) { c.max_lag = parse_duration(v); }}},
      {"max_space",
       {"none", [](Config& c, Value v) { c.max_space_bytes = lowercase(trimmed(v)) == "none" ? 0 : parse_size(v); }}},
      {"replicate", {"true", [](Config& c, Value v) { c.replicate = parse_switch(v); }}},
      {"scrub_every", {"7d", [](Config& c, Value v) { c.scrub_every = parse_duration(v); }}},
      {"history_space",
       {"auto",
        [](Config& c, Value v) {
          c.history_bytes = lowercase(trimmed(v)) == "auto" ? std::nullopt : std::optional(parse_size(v));
        }}},
      {"suspend_on_sleep", {"false", [](Config& c, Value v) { c.suspend_on_sleep = parse_switch(v); }}},
      {"warm_memory", {"true", [](Config& c, Value v) { c.warm_memory = parse_switch(v); }}},
      {"memory_cache", {"12G", [](Config& c, Value v) { c.memory_cache_bytes = parse_size(v); }}},
  };
  return table;
}

const Setting& setting(const std::string& key) {
  const auto found = settings().find(key);
  if (found != settings().end()) return found->second;
  fail(Failure::usage, "there is no setting '{}'.{} The settings are {}.", key, suggestion(key, ConfigFile::keys()),
       joined(ConfigFile::keys()));
}

toml::table parse_toml(const std::string& text, const std::string& path) {
  try {
    toml::table table = toml::parse(text, path);
    require_known_version(path, table["version"].value_or(kConfigVersion), kConfigVersion);
    table.erase("version");
    return table;
  } catch (const toml::parse_error& error) {
    fail("{}, line {}: {}. Each line is like: max_lag = \"10m\"", path, error.source().begin.line, error.description());
  }
}

std::string text_of_value(const toml::node& node) {
  if (node.is_string()) return **node.as_string();
  if (node.is_boolean()) return **node.as_boolean() ? "true" : "false";
  if (node.is_integer()) return std::to_string(**node.as_integer());
  fail("its value must be text in quotes.");
}

}  // namespace

std::string Config::directory_hosts() const {
  if (!directory_advertise.empty() || advertise.empty()) return directory_advertise;
  std::vector<std::string> addresses;
  for (const std::string& address : advertised_addresses(listen, advertise)) {
    addresses.push_back(Address{parse_address(address).host, directory_listen.port}.text());
  }
  return joined(addresses, ",");
}

Config Config::load(const std::string& path) { return ConfigFile(path).parsed(); }

ConfigFile::ConfigFile(std::string path) : path_(std::move(path)) {
  text_ = std::filesystem::exists(path_) ? plain_utf8(read_whole_file(path_, 64 * kKiB))
                                         : fmt::format("version = {}\n", kConfigVersion);
}

std::vector<std::string> ConfigFile::keys() {
  std::vector<std::string> names;
  for (const auto& [name, ignored] : settings()) names.push_back(name);
  return names;
}

std::string ConfigFile::get(const std::string& key) const {
  const Setting& known = setting(key);
  const toml::table table = parse_toml(text_, path_);
  return table.contains(key) ? text_of_value(*table.get(key)) : known.fallback;
}

void ConfigFile::set(const std::string& key, const std::string& value) {
  Config scratch;
  setting(key).apply(scratch, value);
  if (const std::optional<std::string> lack = lack_of_unit(key, value)) fail(Failure::usage, "{}", *lack);
  std::ostringstream line;
  line << key << " = ";
  if (value == "true" || value == "false") {
    line << value;
  } else {
    line << toml::toml_formatter(toml::value(value), toml::format_flags::allow_unicode_strings);
  }

  const toml::table table = parse_toml(text_, path_);
  const toml::source_region old = table.contains(key) ? table.get(key)->source() : toml::source_region{};
  std::istringstream lines(text_);
  text_.clear();
  size_t number = 0;
  for (std::string text; std::getline(lines, text);) {
    if (++number == old.begin.line) text_ += line.str() + "\n";
    if (number < old.begin.line || number > old.end.line) text_ += text + "\n";
  }
  if (!table.contains(key)) text_ += line.str() + "\n";
}

Config ConfigFile::parsed() const {
  Config config;
  for (const auto& [key, known] : settings()) known.apply(config, known.fallback);
  for (const auto& entry : parse_toml(text_, path_)) {
    const std::string key(entry.first.str());
    const std::string place = fmt::format("{}, line {}, {}", path_, entry.first.source().begin.line, key);
    const Outcome error = attempt([&] {
      const Setting& known = setting(key);
      const std::string value = text_of_value(entry.second);
      const std::optional<std::string> lack = lack_of_unit(key, value);
      // Earlier releases have stored such values, and the agent must start with them.
      if (lack)
        return config.warnings.push_back(fmt::format("{}: {} Until then it is {}.", place, *lack, known.fallback));
      known.apply(config, value);
    });
    if (error) fail("{}: {}", place, error->what());
  }
  return config;
}

void ConfigFile::save() const {
  // Through a symbolic link, so that a file kept with the user's other dotfiles stays there.
  replace_whole_file(std::filesystem::weakly_canonical(path_), text_);
}

}  // namespace vmroam
