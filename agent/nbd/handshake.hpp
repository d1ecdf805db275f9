// The NBD handshake, in which a client chooses a disk and the protocol's options.
#pragma once

#include "agent/nbd/exports.hpp"
#include "agent/nbd/input.hpp"

namespace vmroam::nbd {

struct Agreement {
  std::unique_ptr<Exports::Client> client;  // It is null if the client left, or broke the protocol.
  bool structured_replies = false;
  bool allocation_context = false;
};

// Runs fixed newstyle negotiation on `fd`, which `input` reads. It blocks until the client has chosen a disk, or left.
Agreement negotiate(int fd, Input& input, Exports& exports, Listing listing);

}  // namespace vmroam::nbd
