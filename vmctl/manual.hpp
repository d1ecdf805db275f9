// What is made of the table of commands, besides the parser: the manual page, and the shells' completions.
#pragma once

#include "vmctl/commands.hpp"

namespace vmroam {

// vmctl(1), in roff.
std::string manual_page();

// What the last of `words` could become. Nothing, where a file's name would fit.
std::vector<std::string> completions(const Paths& paths, std::vector<std::string> words);

}  // namespace vmroam
