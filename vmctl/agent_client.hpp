// vmctl's side of the control socket. The calls block.
#pragma once

#include "common/config/paths.hpp"
#include "common/link/control_protocol.hpp"
#include "vmctl/terminal.hpp"

namespace vmroam {

// Two sentences for the user: what is wrong, and what to do.
struct Problem {
  std::string cause;
  std::string remedy;

  std::string text() const { return cause + " " + remedy; }
};

// Returns why this machine has no key, or nothing if it has one, and so a place in a fleet.
std::optional<Problem> lack_of_key(const Paths& paths);

// Runs one command in this machine's agent, and returns its result or throws its error.
// It gives up if the agent says nothing for `timeout`; zero waits for ever.
Json ask_agent(const Paths& paths, Terminal& terminal, const std::string& command, const Json& arguments,
               Duration timeout = 0s);

// The errno of the Error that says that the agent is not running, or went away.
constexpr int kAgentGone = ECONNRESET;

}  // namespace vmroam
