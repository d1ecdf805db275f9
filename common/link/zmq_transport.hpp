// The real Transport: ZeroMQ with CURVE. It lives on the loop.
#pragma once

#include <memory>

#include "common/fleet/keys.hpp"
#include "common/link/transport.hpp"
#include "common/os/event_loop.hpp"

namespace vmroam {

// Makes a transport with one ROUTER that listens on each of `listen` (HOST:PORT or a path), and a DEALER for each dial.
// Make one for each process. Throws if it cannot listen, but waits for an address that the machine lacks for now.
std::unique_ptr<Transport> make_zmq_transport(EventLoop& loop, const KeyPair& keys,
                                              const std::vector<std::string>& listen);

}  // namespace vmroam
