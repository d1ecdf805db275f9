#pragma once

#include "agent/control/call.hpp"

namespace vmroam {

// Serves one connection to the control socket, as common/control_protocol.hpp describes.
void serve_control(int fd, Host& host, Guests& guests);

}  // namespace vmroam
