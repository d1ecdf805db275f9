#include "vmctl/service.hpp"

#include <filesystem>

#include "common/os/daemon.hpp"
#include "common/os/process.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

std::string systemctl(std::vector<std::string> words) {
  words.insert(words.begin(), {"systemctl", "--user"});
  return std::string(trimmed(run_process(words)));
}

std::string value_in_environment(const char* name) {
  const char* value = std::getenv(name);
  return value != nullptr ? value : "";
}

bool sees_our_folders() {
  const std::string theirs = "\n" + systemctl({"show-environment"}) + "\n";
  return std::ranges::all_of(std::array{"HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"}, [&](const char* name) {
    const std::string ours = value_in_environment(name);
    const size_t found = theirs.find(fmt::format("\n{}={}", name, ours.empty() ? "" : ours + "\n"));
    return ours.empty() == (found == std::string::npos);
  });
}

}  // namespace

bool Service::is_unit() const {
  if (!value_in_environment("VMROAM_HOME").empty() || !std::filesystem::exists("/run/systemd/system")) return false;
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
  // Else it would run only while its user is logged in.
  attempt([] { run_process({"loginctl", "--no-ask-password", "enable-linger"}); });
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

void Service::stop(Duration patience) const {
  // First, so that systemd does not start again what we may have to kill.
  const bool unit = is_unit();
  if (unit) systemctl({"stop", "--no-block", program_});
  stop_daemon(lock_file_, patience);
  if (unit) systemctl({"stop", program_});
}

void Service::retire() const {
  stop(10s);
  if (is_unit()) systemctl({"disable", program_});
}

std::string Service::log() const { return is_unit() ? fmt::format("'journalctl --user -u {}'", program_) : log_file_; }

}  // namespace vmroam
