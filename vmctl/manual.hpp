// What is made of the table of commands, besides the parser: the manual page, and the shells' completions.
#pragma once

#include "vmctl/commands.hpp"

namespace vmroam {

// Returns vmctl(1), in roff.
std::string manual_page();

// Returns what the last of `words` could become, or nothing where a file's name would fit. It may ask the agent.
std::vector<std::string> completions(const Paths& paths, std::vector<std::string> words);

}  // namespace vmroam
