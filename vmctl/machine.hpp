// The commands that set up, start and stop this machine's daemons, and so cannot be left to the agent. They take the
// same arguments as the agent's commands do, and return what --json prints.
#pragma once

#include "vmctl/agent_client.hpp"

namespace vmroam {

// `vmctl init` makes the keys of an agent and a directory, and starts both. It undoes all that if it fails.
Json init_fleet(const Paths& paths, Terminal& terminal, const Json& arguments);
// `vmctl join` makes a key, redeems the token or opens the vault, and starts the agent.
Json join_fleet(const Paths& paths, Terminal& terminal, const Json& arguments);
// `vmctl directory found` starts a new, empty directory here. The agent must be running.
Json found_directory(const Paths& paths, Terminal& terminal, const Json& arguments);
// `vmctl up` and `vmctl down` start and stop the daemons.
Json bring_up(const Paths& paths, Terminal& terminal, const Json& arguments);
Json take_down(const Paths& paths, Terminal& terminal, const Json& arguments);
// `vmctl repair` mends the files of the daemons. It leaves out those of an agent that is running.
Json repair(const Paths& paths, Terminal& terminal, const Json& arguments);
// `vmctl doctor` checks the config and the key, and then asks the agent for the rest.
Json doctor(const Paths& paths, Terminal& terminal, const Json& arguments);
// `vmctl config get` and `vmctl config set` use config.toml. An agent that is running is told of a change.
Json get_config(const Paths& paths, Terminal& terminal, const Json& arguments);
Json set_config(const Paths& paths, Terminal& terminal, const Json& arguments);

}  // namespace vmroam
