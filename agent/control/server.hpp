// The control socket: reads a command, finds its function by name, and sends back what that returns or throws.
#pragma once

#include "agent/control/call.hpp"

namespace vmroam {

constexpr size_t kMaxControlConnections = 64;
// Returns the answer to a connection beyond that limit.
std::string too_many_commands();

// Serves one connection to the control socket, as common/link/control_protocol.hpp describes.
void serve_control(int fd, const CommandParts& parts);

}  // namespace vmroam
