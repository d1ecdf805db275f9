#pragma once

#include "agent/nbd/exports.hpp"
#include "agent/nbd/input.hpp"

namespace vmroam::nbd {

struct Agreement {
  std::unique_ptr<Exports::Client> client;  // null if the client left, or broke the protocol
  bool structured_replies = false;
  bool allocation_context = false;
};

// Fixed newstyle negotiation.
Agreement negotiate(int fd, Input& input, Exports& exports, Listing listing);

}  // namespace vmroam::nbd
