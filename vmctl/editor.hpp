#pragma once

#include "vmctl/agent_client.hpp"

namespace vmroam {

// `vmctl edit`. An edit that is refused stays in a file, which the error names.
Json edit_definition(const Paths& paths, Terminal& terminal, const Json& arguments);
std::string edit_text(const Json& result);

}  // namespace vmroam
