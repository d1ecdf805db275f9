#include "vmctl/agent_client.hpp"

#include <nlohmann/json.hpp>

#include "common/fleet/identity.hpp"
#include "common/os/unix_socket.hpp"
#include "vmctl/service.hpp"

namespace vmroam {

std::optional<Problem> lack_of_key(const Paths& paths) {
  if (Identity::exists(paths.agent_identity())) return std::nullopt;
  if (::access((paths.data + "/store").c_str(), F_OK) == 0) {
    return Problem{
        fmt::format("this machine's key, {}, is missing, and its data is still here.", paths.agent_identity()),
        "Restore the key from a backup, or join as a new machine: vmctl join TOKEN --again"};
  }
  if (const std::optional<std::string> absence = paths.absence_of_data()) {
    return Problem{*absence, fmt::format("{} If it is gone for good, {}join anew: vmctl join TOKEN", kMountRemedy,
                                         paths.broken_link() ? "remove the link and " : "")};
  }
  return Problem{"this machine is in no fleet yet.",
                 "Found one with 'vmctl init', or join one with 'vmctl join TOKEN'."};
}

Json ask_agent(const Paths& paths, Terminal& terminal, const std::string& command, const Json& arguments,
               Duration timeout) {
  const Descriptor socket = connect_unix(paths.control_socket());
  if (!socket) {
    const std::optional<Problem> problem = lack_of_key(paths);
    throw Error(Failure::failed,
                problem ? problem->text() : "the agent is not running on this machine. Start it: vmctl up", kAgentGone);
  }
  set_receive_timeout(socket.get(), timeout);

  JsonLines agent(socket.get());
  agent.send({{"version", kControlVersion}, {"command", command}, {"arguments", arguments}});
  for (Json message; !(message = agent.receive(SIZE_MAX)).is_null();) {
    if (message.contains("notice")) {
      terminal.notice(message["notice"]);
    } else if (message.contains("progress")) {
      const Json& progress = message["progress"];
      terminal.progress(progress.at("label"), progress.at("done"), progress.at("total"));
    } else if (message.contains("confirm")) {
      agent.send({{"yes", terminal.confirm(message["confirm"], message.contains("needs_force"))}});
    } else if (message.contains("error")) {
      terminal.clear_progress();
      throw Error(message["error"].at("status").get<Failure>(), message["error"].at("message").get<std::string>());
    } else if (message.contains("result")) {
      terminal.clear_progress();
      return std::move(message["result"]);
    }
  }
  throw Error(Failure::failed,
              fmt::format("the agent stopped before it answered. Run 'vmctl up', then 'vmctl status'. See also {}.",
                          Service::agent(paths).log()),
              kAgentGone);
}

}  // namespace vmroam
