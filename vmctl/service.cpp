#include "vmctl/service.hpp"

#include <filesystem>
#include <map>
#include <sstream>

#include "common/os/daemon.hpp"
#include "common/os/process.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

std::string systemctl(std::vector<std::string> words) {
  words.insert(words.begin(), {"systemctl", "--user"});
  return std::string(trimmed(run_process(words)));
}

bool sees_our_folders() {
  std::map<std::string, std::string> theirs;
  std::istringstream lines(systemctl({"show-environment"}));
  for (std::string name, value; std::getline(lines, name, '=') && std::getline(lines, value);) theirs[name] = value;
  const auto is_same = [&](const char* name, const char* below_home) {
    return user_folder(name, below_home) ==
           (theirs[name].starts_with('/') ? theirs[name] : theirs["HOME"] + "/" + below_home);
  };
  return is_same("XDG_CONFIG_HOME", ".config") && is_same("XDG_DATA_HOME", ".local/share");
}

}  // namespace

bool Service::is_unit() const {
  const char* home = std::getenv("VMROAM_HOME");
  if ((home != nullptr && *home != 0) || !std::filesystem::exists("/run/systemd/system")) return false;
  bool ours = false;
  attempt([&] {
    const std::string command = systemctl({"show", "--value", "--property=ExecStart", program_});
    ours = command.find(fmt::format("path={} ", sibling_program(program_))) != std::string::npos && sees_our_folders();
  });
  return ours;
}

bool Service::is_running() const { return daemon_is_alive(lock_file_); }

void Service::start_unit() const {
  attempt([&] { systemctl({"reset-failed", program_}); });
  systemctl({"enable", program_});
  // Outside a login session, loginctl must be told who we are.
  const std::string user = std::to_string(::getuid());
  if (attempt([&] { run_process({"loginctl", "--no-ask-password", "enable-linger", user}); }))
    fmt::print(stderr, "{} runs only while you are logged in. To start it at boot: sudo loginctl enable-linger {}\n",
               program_, user);
  if (!attempt([&] { systemctl({"start", program_}); })) return;
  const std::string reason = systemctl({"show", "--value", "--property=StatusText", program_});
  systemctl({"stop", program_});
  fail("{} did not start: {}", program_, reason.empty() ? "see " + log() : reason);
}

bool Service::start() const {
  if (is_running()) return false;
  const Outcome error = attempt([&] { is_unit() ? start_unit() : start_daemon(program_, log_file_); });
  // Another `vmctl up` may have been quicker.
  if (error && !running_daemon(lock_file_)) throw Error(*error);
  return !error;
}

void Service::stop(Duration timeout) const {
  // First, so that systemd does not start again what we may have to kill.
  const bool unit = is_unit();
  if (unit) systemctl({"stop", "--no-block", program_});
  stop_daemon(lock_file_, timeout);
  if (unit) systemctl({"stop", program_});
}

std::string Service::repair() const { return repair_daemon(program_); }

void Service::retire() const {
  stop(10s);
  if (is_unit()) systemctl({"disable", program_});
}

std::string Service::log() const { return is_unit() ? fmt::format("'journalctl --user -u {}'", program_) : log_file_; }

}  // namespace vmroam
