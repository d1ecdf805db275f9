#pragma once

#include "agent/control/call.hpp"

namespace vmroam {

constexpr size_t kMaxControlConnections = 64;
// The answer to one more.
std::string too_many_commands();

// Serves one connection to the control socket, as common/link/control_protocol.hpp describes.
void serve_control(int fd, Host& host, Guests& guests);

}  // namespace vmroam
