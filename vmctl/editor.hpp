// `vmctl edit`, which changes a VM's definition in the user's editor.
#pragma once

#include "vmctl/agent_client.hpp"

namespace vmroam {

// Runs the editor, and gives the result to the agent. An edit that is refused stays in a file, which the error names.
Json edit_definition(const Paths& paths, Terminal& terminal, const Json& arguments);
// Returns what people see of that result.
std::string edit_text(const Json& result);

}  // namespace vmroam
