#pragma once

#include "common/config/paths.hpp"
#include "common/link/control_protocol.hpp"
#include "vmctl/terminal.hpp"

namespace vmroam {

// Runs one command in this machine's agent, and returns its result or throws its error.
// It gives up if the agent says nothing for `patience`; zero waits for ever.
Json ask_agent(const Paths& paths, Terminal& terminal, const std::string& command, const Json& arguments,
               Duration patience = 0s);

// The errno of the Error that says that the agent went away.
constexpr int kAgentGone = ECONNRESET;

}  // namespace vmroam
