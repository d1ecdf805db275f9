#include "vmctl/machine.hpp"

#include <nlohmann/json.hpp>

#include "common/config/config.hpp"
#include "common/os/daemon.hpp"

namespace vmroam {
namespace {

constexpr Duration kStartPatience = 2min;
constexpr Duration kStopPatience = 60s;
// After --force, an agent that hangs is not waited for long.
constexpr Duration kForcedPatience = 15s;

bool exists(const std::string& path) { return ::access(path.c_str(), F_OK) == 0; }

bool ensure_running(const std::string& program, const std::string& lock_file, const std::string& log_file) {
  if (daemon_is_alive(lock_file)) return false;
  const Outcome error = attempt([&] { start_daemon(program, log_file); });
  // Another `vmctl up` may have been quicker.
  if (error && !running_daemon(lock_file)) throw Error(*error);
  return !error;
}

}  // namespace

Json bring_up(const Paths& paths, Terminal& terminal, const Json& arguments) {
  if (!exists(paths.agent_identity()))
    fail("this machine is in no fleet yet. Found one with 'vmctl init', or join one with 'vmctl join TOKEN'.");
  paths.make_directories();
  const bool has_directory = exists(paths.directory_identity());
  Json started = Json::array();
  // The VMs need no directory, so its trouble must not keep the agent down.
  const Outcome directory_error = attempt([&] {
    if (has_directory && ensure_running("vmroam-directory", paths.directory_lock(), paths.directory_log()))
      started.push_back("directory");
  });
  const Json hello = {
      {"needs_directory", (has_directory && !directory_error) || arguments.value("needs_directory", false)}};
  for (const Instant deadline = real_now() + kStartPatience;;) {
    if (ensure_running("vmroam-agent", paths.agent_lock(), paths.agent_log())) started.push_back("agent");
    Json result;
    const Outcome error = attempt([&] { result = ask_agent(paths, terminal, "hello", hello, 30s); });
    if (!error && directory_error) throw Error(*directory_error);
    if (!error) {
      result["started"] = started;
      return result;
    }
    // It may be starting under somebody else's hand, or still be on its way out.
    if (real_now() > deadline || started.size() > 3) throw Error(*error);
    std::this_thread::sleep_for(20ms);
  }
}

Json take_down(const Paths& paths, Terminal& terminal, const Json& arguments) {
  const bool force = arguments.value("force", false);
  Json stopped = Json::array();
  if (daemon_is_alive(paths.agent_lock())) {
    const Outcome error = attempt([&] { ask_agent(paths, terminal, "down", arguments, force ? kForcedPatience : 0s); });
    if (error && error->system_error() != kAgentGone && !force) throw Error(*error);
    stop_daemon(paths.agent_lock(), error && force ? kForcedPatience : kStopPatience);
    stopped.push_back("agent");
  }
  if (daemon_is_alive(paths.directory_lock())) {
    stop_daemon(paths.directory_lock(), kForcedPatience);
    stopped.push_back("directory");
  }
  return {{"stopped", stopped}};
}

Json get_config(const Paths& paths, Terminal& /*terminal*/, const Json& arguments) {
  const ConfigFile file(paths.config_file());
  if (arguments.contains("key")) return {{"key", arguments["key"]}, {"value", file.get(arguments["key"])}};
  Json values = Json::object();
  for (const std::string& key : ConfigFile::keys()) values[key] = file.get(key);
  return {{"config", values}};
}

Json set_config(const Paths& paths, Terminal& terminal, const Json& arguments) {
  const std::string key = arguments.at("key");
  ConfigFile file(paths.config_file());
  file.set(key, arguments.at("value"));
  const Config config = file.parsed();
  const bool running = running_daemon(paths.agent_lock()).has_value();
  const bool becoming_cache = config.wants_to_be_cache() && (key == "max_space" || key == "replicate");
  if (running)
    ask_agent(paths, terminal, "prepare config", {{"libvirt_uri", config.libvirt_uri}, {"cache", becoming_cache}});
  paths.make_directories();
  file.save();
  if (running) {
    ask_agent(paths, terminal, "reload", Json::object());
    if (key.ends_with("listen") || key.ends_with("advertise"))
      terminal.notice("this takes effect after: vmctl down && vmctl up");
  }
  return {{"key", key}, {"value", file.get(key)}};
}

}  // namespace vmroam
