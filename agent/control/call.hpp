// One command from a client. It runs on a thread of its own, and may block; it touches the core only through the loop.
#pragma once

#include "agent/guests/guests.hpp"
#include "common/link/control_protocol.hpp"

namespace vmroam {

class Call final : public Reporter {
 public:
  Call(Host& host_in, Guests& guests_in, JsonLines& client, const Json& arguments)
      : host(host_in), guests(guests_in), loop(host.loop), core(host.core), client_(client), arguments_(arguments) {}

  bool has(const char* name) const;
  std::string text(const char* name) const;  // "" if it is missing
  // Of an option that may be given several times.
  std::vector<std::string> texts(const char* name) const;
  uint64_t number(const char* name, uint64_t fallback = 0) const;
  bool flag(const char* name) const;

  // The VM that the argument "vm" names, less any "@POINT".
  VmId vm();
  std::string point() const;
  MachineId peer(const char* argument);

  void notice(const std::string& text) override;
  void progress(const std::string& label, uint64_t done, uint64_t total) override;
  // Throws `refusal` unless the user agrees.
  void confirm(const std::string& question, Failure refusal = Failure::failed);

  // The same for what only --force allows: --yes is no answer, and with no terminal it is declined.
  bool offer(const std::string& question);

  // Returns when each machine that counted as in reach has answered, or no longer counts.
  void probe();
  // Evaluates `condition` on the loop until it holds, or returns false after `timeout`. Throws if the client goes.
  bool wait(Duration timeout, const std::function<bool()>& condition);
  // Asks again for as long as the peer does not answer, for kReachTimeout in all. Throws the peer's error.
  wire::Message request(MachineId peer, const wire::Message& message, Duration timeout = 3s);
  // The same, of the VM's primary; and takes in the records that it answers with.
  void ask_primary(VmId vm, const wire::Message& message, Duration timeout);
  // Returns when the members in reach know all that we do: of the fleet, and of the latest checkpoint of `vm`.
  void settle(VmId vm = VmId::none);

  Host& host;
  Guests& guests;
  EventLoop& loop;
  Core& core;

 private:
  void check_cancelled() const;

  JsonLines& client_;
  const Json& arguments_;
  Instant next_progress_;
};

}  // namespace vmroam
