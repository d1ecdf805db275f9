#pragma once

#include <memory>

#include "common/fleet/keys.hpp"
#include "common/link/transport.hpp"
#include "common/os/event_loop.hpp"

namespace vmroam {

// ZeroMQ with CURVE: one ROUTER that listens on each of `listen` (HOST:PORT or a path), and a DEALER for each dial.
// Make one for each process. Throws if it cannot listen.
std::unique_ptr<Transport> make_zmq_transport(EventLoop& loop, const KeyPair& keys,
                                              const std::vector<std::string>& listen);

}  // namespace vmroam
