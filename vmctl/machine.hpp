// The commands that set up, start and stop this machine's daemons, and so cannot be left to the agent.
#pragma once

#include "vmctl/agent_client.hpp"

namespace vmroam {

// These take the same arguments as the agent's commands do, and return what --json prints.
Json init_fleet(const Paths& paths, Terminal& terminal, const Json& arguments);
Json join_fleet(const Paths& paths, Terminal& terminal, const Json& arguments);
Json found_directory(const Paths& paths, Terminal& terminal, const Json& arguments);
Json bring_up(const Paths& paths, Terminal& terminal, const Json& arguments);
Json take_down(const Paths& paths, Terminal& terminal, const Json& arguments);
Json repair(const Paths& paths, Terminal& terminal, const Json& arguments);
Json doctor(const Paths& paths, Terminal& terminal, const Json& arguments);
Json get_config(const Paths& paths, Terminal& terminal, const Json& arguments);
Json set_config(const Paths& paths, Terminal& terminal, const Json& arguments);

}  // namespace vmroam
