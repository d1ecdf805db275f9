// Encrypted, authenticated connections that carry messages of two frames. They may lose any message. Lives on the loop.
#pragma once

#include <set>
#include <string>

#include "common/model/records.hpp"
#include "common/os/loop.hpp"

namespace vmroam {

// One connection, dialled or accepted. Both kinds carry messages both ways.
enum class RouteId : uint64_t { none = 0 };

constexpr size_t kMaxFrameBytes = 4 * kMiB;

class Transport {
 public:
  virtual ~Transport() = default;

  // Lets only these keys connect from now on.
  virtual void admit(std::set<PublicKey> keys) = 0;
  // Connects to HOST:PORT, or to the path of a unix socket, and connects again whenever that breaks.
  virtual RouteId dial(const PublicKey& key, const std::string& address) = 0;
  // Forgets a route, and hangs up if we dialled it.
  virtual void close(RouteId route) = 0;
  // Queues a message, and never waits. Returns false if the connection is broken or its queue is full.
  virtual bool send(RouteId route, ByteView header, ByteView payload) = 0;
  // Returns why it does not listen where it should, or "".
  virtual std::string listening_trouble() const { return ""; }

  // Fires when a dialled route can be sent on, for the first time or again.
  Signal<RouteId> connected;
  // Fires when a dialled route cannot be sent on any more. Not every break is noticed.
  Signal<RouteId> broke;
  // Fires with the sender's key, and each message's header and payload. An accepted route is first heard of here.
  Signal<RouteId, const PublicKey&, ByteView, ByteView> received;
};

}  // namespace vmroam
