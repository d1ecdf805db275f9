#include "vmctl/vaults.hpp"

#include <termios.h>

#include <csignal>
#include <filesystem>
#include <iostream>
#include <nlohmann/json.hpp>

#include "common/os/file_system.hpp"
#include "common/text.hpp"
#include "common/units.hpp"
#include "vmctl/table.hpp"

namespace vmroam {
namespace {

std::map<std::string, std::string>& taken_variables() {
  static std::map<std::string, std::string> values;
  return values;
}

termios& terminal_before() {
  static termios settings{};
  return settings;
}

void restore_echo_and_end(int signal) {
  ::tcsetattr(STDIN_FILENO, TCSANOW, &terminal_before());
  std::ignore = std::signal(signal, SIG_DFL);
  std::ignore = std::raise(signal);
}

// Standard input must be a terminal.
std::string prompt_for(const char* what, bool is_shown) {
  ::tcgetattr(STDIN_FILENO, &terminal_before());
  termios quiet = terminal_before();
  if (!is_shown) quiet.c_lflag &= ~static_cast<tcflag_t>(ECHO);
  const auto handler = std::signal(SIGINT, restore_echo_and_end);
  ::tcsetattr(STDIN_FILENO, TCSANOW, &quiet);
  fmt::print(stderr, "{}: ", what);
  std::string line;
  std::getline(std::cin, line);
  ::tcsetattr(STDIN_FILENO, TCSANOW, &terminal_before());
  std::ignore = std::signal(SIGINT, handler);
  if (!is_shown) fmt::print(stderr, "\n");
  return line;
}

std::string credential(const char* variable, const char* what, bool is_shown) {
  std::string value(trimmed(taken_variables()[variable]));
  if (value.empty() && ::isatty(STDIN_FILENO) != 0) value = trimmed(prompt_for(what, is_shown));
  if (value.empty() || !is_utf8(value))
    fail(Failure::usage,
         "a bucket needs credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or run this in a terminal.");
  return value;
}

void add_credentials(Json& arguments) {
  arguments["access_key"] = credential("AWS_ACCESS_KEY_ID", "Access key", true);
  arguments["secret_key"] = credential("AWS_SECRET_ACCESS_KEY", "Secret key", false);
}

std::string field(const Json& object, const char* name) { return object.at(name).get<std::string>(); }
std::string bytes_field(const Json& object, const char* name) { return format_size(object.at(name).get<uint64_t>()); }
std::string counted(const Json& count, const char* noun) {
  return fmt::format("{} {}{}", count.get<uint64_t>(), noun, count == 1 ? "" : "s");
}
std::string minute_of(const Json& time) { return time.get<std::string>().substr(0, 16).replace(10, 1, " ") + " UTC"; }

std::string currency_in_vault(const Json& vm, bool is_in_reach) {
  if (vm.at("deleted").get<bool>())
    return fmt::format("deleted; 'vmctl undelete {}' brings it back", field(vm, "name"));
  if (vm.at("parked").get<bool>()) return is_in_reach ? "parked here" : "was parked here";
  if (vm.at("current").get<bool>()) return is_in_reach ? "has all that is known here" : "had all that is known here";
  const std::string behind = vm.at("behind_bytes") == 0 ? "catching up" : bytes_field(vm, "behind_bytes") + " behind";
  return behind + (vm.at("checkpoint_time").is_null() ? "; no complete copy yet"
                                                      : "; complete as of " + minute_of(vm["checkpoint_time"]));
}

}  // namespace

void take_credentials_from_environment() {
  for (const char* variable : {"AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"}) {
    if (const char* value = std::getenv(variable)) taken_variables()[variable] = value;
    ::unsetenv(variable);
  }
}

Json vault_address(const std::string& location, const Json& given) {
  Json address = Json::object();
  if (lowercase(location).starts_with("s3://")) {
    address = {{"location", "s3" + location.substr(2)},
               {"endpoint", given.value("endpoint", "")},
               {"region", given.value("region", "")}};
    add_credentials(address);
    return address;
  }
  if (location.empty() || location.find("://") != std::string::npos)
    fail(Failure::usage,
         "a vault lies in a folder, or at s3://BUCKET/PREFIX. A provider's own address goes after --endpoint.");
  if (given.contains("endpoint") || given.contains("region"))
    fail(Failure::usage, "--endpoint and --region go with a bucket, which is written s3://BUCKET/PREFIX.");
  if (!is_utf8(location)) fail(Failure::usage, "the folder's name is not UTF-8. Choose another.");
  return {{"location", std::filesystem::absolute(location).string()}};
}

std::string read_recovery_code() {
  return printable(plain_utf8(::isatty(STDIN_FILENO) != 0 ? prompt_for("Recovery code", true)
                                                          : read_to_end(STDIN_FILENO, "standard input", 64 * kKiB)));
}

Json add_vault(const Paths& paths, Terminal& terminal, const Json& arguments) {
  Json request = vault_address(arguments.at("location"), arguments);
  request["name"] = arguments.at("name");
  ask_agent(paths, terminal, "peers", Json::object());  // an agent that is not running has made nothing
  try {
    return ask_agent(paths, terminal, "vault add", request);
  } catch (const Error& error) {
    if (error.system_error() != kAgentGone) throw;
    fail(
        "{0} If 'vmctl vault list' then shows {1}, nobody has its recovery code. Run 'vmctl vault remove {1}', and add "
        "a "
        "new vault in an empty place.",
        error.what(), field(request, "name"));
  }
}

Json set_vault(const Paths& paths, Terminal& terminal, const Json& arguments) {
  Json request = arguments;
  if (arguments.contains("credentials")) add_credentials(request);
  return ask_agent(paths, terminal, "vault set", request);
}

std::string vault_added_text(const Json& result) {
  return fmt::format(
      "Added the vault {}. Its recovery code is shown only now:\n\n    {}\n\n"
      "Write it down, and keep it away from your PCs. If they are all lost, it is the only way\n"
      "to your VMs. Whoever has it and can read the vault can read them too.\n",
      field(result, "name"), field(result, "recovery_code"));
}

std::string vault_text(const Json& vault) {
  const bool is_in_reach = vault.at("reachable").get<bool>();
  std::string out = fmt::format("{}: {} in {}{}\n", field(vault, "name"), bytes_field(vault, "size_bytes"),
                                field(vault, "location"), is_in_reach ? "" : " (out of reach)");
  Table vms;
  for (const Json& vm : vault.at("vms"))
    vms.add({field(vm, "name"), counted(vm.at("backups"), "backup"), currency_in_vault(vm, is_in_reach)});
  out += vms.text("  ") + fmt::format("  keeps backups of {}", field(vault, "keep"));
  if (vault.at("limit_bytes_per_second") != 0)
    out += fmt::format("; limit {}/s", bytes_field(vault, "limit_bytes_per_second"));
  const Json& requests = vault.at("requests");
  out += fmt::format("\n  since this agent started: {}, {}, {}; {} sent, {} received\n",
                     counted(requests.at("puts"), "put"), counted(requests.at("lists"), "list"),
                     counted(requests.at("gets"), "get"), bytes_field(vault, "sent_bytes"),
                     bytes_field(vault, "received_bytes"));
  if (!vault.at("parking").get<bool>())
    out += fmt::format("  no VM is parked on it: {}\n", field(vault, "no_parking_because"));
  if (vault.at("metered").get<bool>()) out += "  the network is metered, so only 'vmctl sync' uploads\n";
  for (const Json& warning : vault.at("warnings")) out += fmt::format("  warning: {}\n", warning.get<std::string>());
  if (vault.contains("trouble")) out += fmt::format("  trouble: {}\n", field(vault, "trouble"));
  return out;
}

std::string vaults_text(const Json& result) {
  std::vector<std::string> parts;
  for (const Json& vault : result.at("vaults")) parts.push_back(vault_text(vault));
  return parts.empty() ? "No vaults yet. 'vmctl vault add' makes one in a bucket or a folder.\n" : joined(parts, "\n");
}

std::string vault_check_text(const Json& result) {
  const std::string name = field(result, "name");
  std::string out =
      fmt::format("{}: {} checked, {} damaged. It has {}.\n", name, bytes_field(result, "checked_bytes"),
                  bytes_field(result, "damaged_bytes"), counted(result.at("whole_checkpoints"), "whole checkpoint"));
  for (const Json& object : result.at("mended"))
    out += fmt::format("  {} was damaged, and has been stored again\n", object.get<std::string>());
  for (const Json& point : result.at("incomplete"))
    out += fmt::format("  {} as of {} lacks blocks, or is still being uploaded\n", field(point, "vm"),
                       minute_of(point.at("time")));
  if (result.at("mapless_checkpoints") != 0)
    out += fmt::format("  part of the map is missing for {}\n", counted(result["mapless_checkpoints"], "checkpoint"));
  for (const Json& reason : result.at("unreadable")) out += fmt::format("  {}\n", reason.get<std::string>());
  if (!result["unreadable"].empty())
    out += fmt::format("To delete what cannot be read: vmctl vault check {} --discard\n", name);
  if (result.contains("exit_status"))
    out += "Any machine that has the newest state of a VM, or a snapshot, uploads what that lacks.\n";
  return out;
}

std::string vault_collect_text(const Json& result) {
  const std::string later =
      result.at("doomed_bytes") == 0
          ? ""
          : fmt::format(" {} more goes in a day, or at once with --now.", bytes_field(result, "doomed_bytes"));
  return fmt::format("Freed {}, so {} holds {}.{}\n", bytes_field(result, "freed_bytes"), field(result, "name"),
                     bytes_field(result, "size_bytes"), later);
}

}  // namespace vmroam
