// One command from a client. It runs on a thread of its own, and may block; it touches the core only through the loop.
#pragma once

#include "agent/mobility/guests.hpp"
#include "common/control_protocol.hpp"

namespace vmroam {

struct Agent {
  EventLoop& loop;
  const Paths& paths;
  Core& core;
  Guests& guests;
};

class Call {
 public:
  Call(Agent& agent_in, JsonLines& client, const Json& arguments)
      : agent(agent_in), loop(agent.loop), core(agent.core), client_(client), arguments_(arguments) {}

  bool has(const char* name) const;
  std::string text(const char* name) const;  // "" if it is missing
  uint64_t number(const char* name, uint64_t fallback = 0) const;
  bool flag(const char* name) const;

  // The VM that the argument "vm" names, less any "@POINT".
  VmId vm();
  std::string point() const;
  MachineId peer(const char* argument);
  std::string name_of(VmId vm) const;
  std::string name_of(MachineId machine) const;
  VmRecord record(VmId vm) const;

  void notice(const std::string& text);
  // `total` is 0 if there is no telling. It throws if the client has gone.
  void progress(const std::string& label, uint64_t done = 0, uint64_t total = 0);
  // Throws `refusal` unless the user agrees.
  void confirm(const std::string& question, Failure refusal = Failure::failed);

  // Evaluates `condition` on the loop until it holds, or returns false after `patience`. Throws if the client goes.
  bool wait(Duration patience, const std::function<bool()>& condition);
  // Asks again for as long as the peer does not answer, for kReachPatience in all. Throws the peer's error.
  wire::Message request(MachineId peer, const wire::Message& message, Duration timeout = 3s);
  // Returns when the members in reach know all that we do: of the fleet, and of the latest checkpoint of `vm`.
  void settle(VmId vm = VmId::none);

  Agent& agent;
  EventLoop& loop;
  Core& core;

 private:
  void check_cancelled() const;

  JsonLines& client_;
  const Json& arguments_;
  Instant next_progress_;
};

}  // namespace vmroam
