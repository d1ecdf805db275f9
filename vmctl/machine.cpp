#include "vmctl/machine.hpp"

#include <nlohmann/json.hpp>
#include <sstream>

#include "common/config/config.hpp"
#include "common/fleet/identity.hpp"
#include "common/link/doctor_report.hpp"
#include "common/os/daemon.hpp"
#include "vmctl/service.hpp"

namespace vmroam {
namespace {

constexpr Duration kStartTimeout = 2min;
constexpr Duration kStopTimeout = 60s;
constexpr Duration kDoctorTimeout = 2min;
// After --force, an agent that hangs is not waited for long.
constexpr Duration kForcedTimeout = 15s;

}  // namespace

Json bring_up(const Paths& paths, Terminal& terminal, const Json& arguments) {
  if (const std::optional<Problem> problem = lack_of_key(paths)) fail("{}", problem->text());
  paths.make_directories();
  const bool has_directory = Identity::exists(paths.directory_identity());
  Json started = Json::array();
  // The VMs need no directory, so its trouble must not keep the agent down.
  const Outcome directory_error = attempt([&] {
    if (has_directory && Service::directory(paths).start()) started.push_back("directory");
  });
  const Json hello = {
      {"needs_directory", (has_directory && !directory_error) || arguments.value("needs_directory", false)}};
  for (const Instant deadline = real_now() + kStartTimeout;;) {
    if (Service::agent(paths).start()) started.push_back("agent");
    Json result;
    const Outcome error = attempt([&] { result = ask_agent(paths, terminal, "hello", hello, 30s); });
    if (!error && directory_error) throw Error(*directory_error);
    if (!error) {
      // An agent that runs already is not troubled by a file that has been spoilt since.
      attempt([&] {
        for (const std::string& warning : Config::load(paths.config_file()).warnings) terminal.notice(warning);
      });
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
  Outcome error;
  if (Service::agent(paths).is_running()) {
    error = attempt([&] { ask_agent(paths, terminal, "down", arguments, force ? kForcedTimeout : 0s); });
    if (error && error->system_error() != kAgentGone && !force) throw Error(*error);
    stopped.push_back("agent");
  }
  Service::agent(paths).stop(error && force ? kForcedTimeout : kStopTimeout);
  if (Service::directory(paths).is_running()) stopped.push_back("directory");
  Service::directory(paths).stop(kForcedTimeout);
  return {{"stopped", stopped}};
}

Json repair(const Paths& paths, Terminal& terminal, const Json& /*arguments*/) {
  // The agent runs also when only the directory's files are damaged.
  const bool has_directory = Identity::exists(paths.directory_identity());
  const bool is_agent_running = Service::agent(paths).is_running();
  if (is_agent_running && (!has_directory || Service::directory(paths).is_running())) {
    fail(Failure::in_use,
         "the agent is running, so its files open. 'vmctl verify VM' checks and mends them as it runs. To repair them "
         "all the "
         "same, first run 'vmctl down'.");
  }
  Json result = {{"mended_files", Json::array()}, {"lost", Json::array()}, {"damaged", Json::array()}};
  if (is_agent_running) {
    terminal.notice(
        "the agent is running, so this reads only the directory's files. 'vmctl verify VM' checks the agent's.");
  } else {
    // A unit that keeps failing would be started again under our hands.
    Service::agent(paths).stop(kForcedTimeout);
    result = Json::parse(Service::agent(paths).repair());
  }
  if (has_directory) {
    Service::directory(paths).stop(kForcedTimeout);
    const Outcome error = attempt([&] {
      std::istringstream lines(Service::directory(paths).repair());
      for (std::string line; std::getline(lines, line);) result["mended_files"].push_back(line);
    });
    if (error)
      result["lost"].push_back(fmt::format("{} To make a new directory: vmctl directory found", error->what()));
  }
  if (!result["lost"].empty() || !result["damaged"].empty()) result["exit_status"] = 1;
  return result;
}

Json doctor(const Paths& paths, Terminal& terminal, const Json& arguments) {
  DoctorReport report;
  if (const Outcome error = attempt([&] { Config::load(paths.config_file()); })) {
    report.problem("config", error->what(), fmt::format("Mend {}.", paths.config_file()));
  } else if (const std::optional<Problem> problem = lack_of_key(paths)) {
    report.problem("agent", problem->cause, problem->remedy);
  } else if (!Service::agent(paths).is_running()) {
    report.problem("agent", "it is not running.",
                   fmt::format("Run 'vmctl up'. If it ended by itself, see {}.", Service::agent(paths).log()));
  } else {
    Json result;
    const Outcome silence = attempt([&] {
      result = ask_agent(paths, terminal, "doctor",
                         {{"version", VMROAM_VERSION}, {"trial", arguments.value("trial", false)}}, kDoctorTimeout);
    });
    if (!silence) return result;
    report.problem("agent", silence->what(), "vmctl down --force && vmctl up");
  }
  return report.result();
}

Json get_config(const Paths& paths, Terminal& terminal, const Json& arguments) {
  const ConfigFile file(paths.config_file());
  // This also throws for a value that the agent would refuse, which is not in effect.
  for (const std::string& warning : file.parsed().warnings) terminal.notice(warning);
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
  if (const Address& listen = key == "listen" ? config.listen : config.directory_listen;
      key.ends_with("listen") && is_absent(listen))
    terminal.notice(absence_report(listen));
  if (running) {
    ask_agent(paths, terminal, "reload", Json::object());
    if (key.ends_with("listen") || key.ends_with("advertise"))
      terminal.notice("this takes effect after: vmctl down && vmctl up");
  }
  return {{"key", key}, {"value", file.get(key)}};
}

}  // namespace vmroam
