// The NBD server's side of one connection.
#pragma once

#include "agent/nbd/exports.hpp"

namespace vmroam::nbd {

// Negotiates with one client, and serves it until it leaves. It blocks, and does not close `fd`.
//
// This thread reads requests and answers those that need not wait. Reads that need the disk or a peer, and flushes, are
// answered from other threads whenever they are ready, and hold up nothing else.
void serve_connection(int fd, Exports& exports, Listing listing = Listing::shown);

}  // namespace vmroam::nbd
