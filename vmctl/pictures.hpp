// Draws the result of `vmctl blocks`.
#pragma once

#include "common/link/control_protocol.hpp"

namespace vmroam {

struct Screen {
  size_t columns = 80;
  bool colour = false;
};

// Draws it as text, with a letter for each owner, small where this machine lacks some of it. It is safe to print.
std::string blocks_map(const Json& result, const Screen& screen);
// Draws it as SVG, with a strip for each machine.
std::string blocks_svg(const Json& result);

}  // namespace vmroam
