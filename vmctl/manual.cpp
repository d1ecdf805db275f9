#include "vmctl/manual.hpp"

#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "common/config/config.hpp"
#include "common/os/loop.hpp"
#include "vmctl/agent_client.hpp"

namespace vmroam {
namespace {

constexpr std::string_view kManualHead = R"(.TH VMCTL 1 "" "vmroam )" VMROAM_VERSION R"("
.SH NAME
vmctl \- one desktop VM that follows you between PCs
.SH SYNOPSIS
.B vmctl
[\fB\-\-json\fR] [\fB\-\-yes\fR] \fICOMMAND\fR ...
.SH DESCRIPTION
Every PC of a fleet keeps a replica of each VM, and \fBvmctl resume\fR brings one to the PC that you are sitting at.
\fB\-\-json\fR prints the result as one object. \fB\-\-yes\fR answers a confirmation, and never implies \fB\-\-force\fR.
.SH COMMANDS
)";

constexpr std::string_view kManualFoot = R"(.SH EXIT STATUS
0 done, 1 failed, 2 wrong usage, 3 the VM is in use or reserved elsewhere, 4 a machine that is needed is out of reach.
.SH ENVIRONMENT
.TP
.B VMROAM_HOME
Puts all of a machine's settings, data and sockets under this folder.
.SH FILES
.I ~/.config/vmroam/config.toml
holds the settings, and
.I ~/.local/share/vmroam
the keys and the VMs.
.SH SEE ALSO
.BR vmroam\-agent (1),
.I /usr/share/doc/vmroam
)";

std::string roff(std::string_view text) {
  std::string out = "\\&";
  for (const char c : text) out += c == '\\' ? "\\e" : (c == '-' ? "\\-" : std::string(1, c));
  return out;
}

bool is_option(const Parameter& parameter) { return parameter.name.starts_with('-'); }

std::string usage_of(const Parameter& parameter) {
  std::string value = parameter.key();
  std::ranges::transform(value, value.begin(), [](char c) { return static_cast<char>(std::toupper(c)); });
  if (!is_option(parameter)) return value;
  return parameter.type == Parameter::Type::flag ? parameter.name : parameter.name + " " + value;
}

// The names in one list of what the agent answers; none if it does not.
std::vector<std::string> names_from(const Paths& paths, const std::string& command, const Json& arguments,
                                    const char* list) {
  std::vector<std::string> names;
  attempt([&] {
    Terminal terminal(false);
    const Json result = ask_agent(paths, terminal, command, arguments, 2s);
    for (const Json& entry : result.at(list)) names.push_back(entry.at("name"));
  });
  return names;
}

std::vector<std::string> values_for(const Paths& paths, const Command& command, const Parameter& parameter,
                                    const std::string& vm) {
  const std::string key = parameter.key();
  if (key == "vm" && command.name != "create" && command.name != "import")
    return names_from(paths, "list", Json::object(), "vms");
  if (key == "name" && command.name.starts_with("peer ")) return names_from(paths, "peers", Json::object(), "peers");
  if (key == "to" || (key == "name" && command.name.starts_with("vault ") && command.name != "vault add")) {
    std::vector<std::string> names = names_from(paths, "vault list", Json::object(), "vaults");
    if (key == "to") std::ranges::move(names_from(paths, "peers", Json::object(), "peers"), std::back_inserter(names));
    return names;
  }
  if (key == "parking") return {"yes", "no"};
  if (key == "name" && command.name.starts_with("branch "))
    return names_from(paths, "branch list", {{"vm", vm}}, "branches");
  if (key == "name" && command.name.starts_with("snapshot ") && command.name != "snapshot create")
    return names_from(paths, "snapshot list", {{"vm", vm}}, "snapshots");
  if (key == "disk") return names_from(paths, "status", {{"vm", vm}}, "disks");
  if (key == "key") return ConfigFile::keys();
  if (key == "link") return {"auto", "lan", "wan", "metered"};
  if (key == "protection") return {"local", "peer"};
  if (key == "os") return {"linux", "windows"};
  if (key == "bus") return {"virtio", "sata"};
  if (key == "from") return {"qemu:///session", "qemu:///system"};
  if (key == "format") return {"raw", "qcow2"};
  return {};
}

std::vector<std::string> next_in(const Paths& paths, const Command& command, std::span<const std::string> given,
                                 const std::string& begun) {
  std::vector<std::string> positional;
  const Parameter* awaited = nullptr;
  for (const std::string& word : given) {
    const auto option = std::ranges::find(command.parameters, word, &Parameter::name);
    if (std::exchange(awaited, nullptr) != nullptr) continue;
    if (!word.starts_with('-')) {
      positional.push_back(word);
    } else if (option != command.parameters.end() && option->type != Parameter::Type::flag) {
      awaited = &*option;
    }
  }
  std::vector<std::string> options = {"--help", "--json", "--yes"};
  size_t place = 0;
  for (const Parameter& parameter : command.parameters) {
    if (is_option(parameter)) {
      options.push_back(parameter.name);
    } else if (place++ == positional.size() && awaited == nullptr && !begun.starts_with('-')) {
      awaited = &parameter;
    }
  }
  return awaited != nullptr ? values_for(paths, command, *awaited, positional.empty() ? "" : positional[0]) : options;
}

}  // namespace

std::string manual_page() {
  std::string page(kManualHead);
  for (const Command& command : all_commands()) {
    std::string usage = command.name;
    for (const Parameter& parameter : command.parameters)
      usage += parameter.required ? " " + usage_of(parameter) : " [" + usage_of(parameter) + "]";
    page += fmt::format(".TP\n.B {}\n{}.\n.br\nExample: {}\n.RS\n", roff(usage), roff(command.summary),
                        roff(command.example));
    for (const Parameter& parameter : command.parameters)
      page += fmt::format(".TP\n.I {}\n{}.\n", roff(usage_of(parameter)), roff(parameter.help));
    page += ".RE\n";
  }
  return page + std::string(kManualFoot);
}

std::vector<std::string> completions(const Paths& paths, std::vector<std::string> words) {
  const std::string begun = words.empty() ? "" : words.back();
  if (!words.empty()) words.pop_back();
  std::erase_if(words, [](const std::string& word) { return word == "--json" || word == "--yes" || word == "-y"; });
  std::vector<std::string> found;
  for (const Command& command : all_commands()) {
    const size_t space = command.name.find(' ');
    const std::string first = command.name.substr(0, space);
    const std::string last = command.name.substr(space + 1);
    const size_t length = space == std::string::npos ? 1 : 2;
    if (words.empty()) {
      if (found.empty() || found.back() != first) found.push_back(first);
    } else if (words[0] == first && words.size() < length) {
      found.push_back(last);
    } else if (words[0] == first && words[length - 1] == last) {
      found = next_in(paths, command, std::span(words).subspan(length), begun);
    }
  }
  std::erase_if(found, [&](const std::string& word) { return !word.starts_with(begun); });
  return found;
}

}  // namespace vmroam
