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

  // From now on, only these keys may connect.
  virtual void admit(std::set<PublicKey> keys) = 0;
  // Connects to HOST:PORT, or to the path of a unix socket, and connects again whenever that breaks.
  virtual RouteId dial(const PublicKey& key, const std::string& address) = 0;
  virtual void close(RouteId route) = 0;
  // Never waits. Returns false if the connection is broken or its queue is full.
  virtual bool send(RouteId route, ByteView header, ByteView payload) = 0;
  // Why it does not listen where it should, or "".
  virtual std::string listening_trouble() const { return ""; }

  // A dialled route can be sent on, for the first time or again.
  Signal<RouteId> connected;
  // It cannot any more. Not every break is noticed.
  Signal<RouteId> broke;
  // An accepted route is first heard of here.
  Signal<RouteId, const PublicKey&, ByteView, ByteView> received;
};

}  // namespace vmroam
