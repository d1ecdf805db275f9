#include "vmctl/agent_client.hpp"

#include <nlohmann/json.hpp>

#include "common/os/unix_socket.hpp"
#include "vmctl/service.hpp"

namespace vmroam {

Json ask_agent(const Paths& paths, Terminal& terminal, const std::string& command, const Json& arguments,
               Duration patience) {
  const Descriptor socket = connect_unix(paths.control_socket());
  if (!socket) {
    const bool in_fleet = ::access(paths.agent_identity().c_str(), F_OK) == 0;
    throw Error(
        Failure::failed,
        in_fleet ? "the agent is not running on this machine. Start it: vmctl up"
                 : "this machine is in no fleet yet. Found one with 'vmctl init', or join one with 'vmctl join TOKEN'.",
        kAgentGone);
  }
  set_receive_timeout(socket.get(), patience);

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
