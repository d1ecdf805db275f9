// libvirt's qemu hook: `vmroam-qemu-hook NAME OPERATION SUBOPERATION -`, with the domain's XML on standard input.
//
// It acts only as a domain of ours is about to start, and then asks that domain's agent. In all else it prints nothing
// and succeeds: its output would replace a migrating domain's XML, and a failed `reconnect` kills the guest.
#include <nlohmann/json.hpp>

#include "common/link/control_protocol.hpp"
#include "common/model/domain_tag.hpp"
#include "common/os/file_system.hpp"
#include "common/os/loop.hpp"
#include "common/os/unix_socket.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

// The agent tries another machine for 10 s. libvirt can do nothing with the domain meanwhile.
constexpr Duration kDeadline = 15s;

void ask_agent(const DomainTag& tag) {
  const Descriptor socket = connect_unix(tag.control_socket);
  if (!socket) fail("the agent is not running. Start it: vmctl up");
  set_receive_timeout(socket.get(), kDeadline);
  JsonLines agent(socket.get());
  agent.send(
      {{"version", kControlVersion}, {"command", "hook"}, {"arguments", {{"id", number(tag.vm)}, {"run", tag.run}}}});
  const Json answer = agent.receive(kMiB);
  if (answer.contains("error")) fail("{}", answer["error"].value("message", "the agent refused"));
  if (!answer.contains("result")) fail("the agent does not answer. Restart it: vmctl down --force && vmctl up");
}

}  // namespace
}  // namespace vmroam

int main(int argc, char** argv) {
  using namespace vmroam;
  std::optional<DomainTag> tag;
  // libvirt counts it as a failure if its input is not read.
  attempt([&] {
    tag = argc >= 3 ? DomainTag::in_domain(read_to_end(STDIN_FILENO, "standard input", 64 * kMiB)) : std::nullopt;
  });
  if (!tag || std::string_view(argv[2]) != "prepare") return 0;
  const Outcome error = attempt([&] { ask_agent(*tag); });
  if (error) attempt([&] { fmt::print(stderr, "vmroam: {}\n", printable(error->what())); });
  return error ? 1 : 0;
}
