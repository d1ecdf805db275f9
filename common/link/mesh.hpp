// Messages, requests and replies between members. It lives on the loop.
//
// Any message can be lost, repeated or late. A request is sent again every few seconds until its answer comes or its
// time is up, so every request must be safe to repeat.
#pragma once

#include "common/link/routes.hpp"

namespace vmroam {

// Where a reply goes.
struct Asker {
  MachineId from = MachineId::none;
  RouteId route = RouteId::none;
  uint64_t request = 0;
};

// A message from a member. The message and its payload last only while the handler runs.
struct Incoming : Asker {
  const wire::Message& message;
  ByteView payload;
};

// The answer to a request. The message and its payload last only while the callback runs.
struct Reply {
  Outcome error;  // It is the peer's own, or Failure::unreachable if it did not answer.
  const wire::Message& message;
  ByteView payload;
};

class Mesh {
 public:
  // Handles one kind of message. If it throws, the asker gets the error.
  using Handler = std::function<void(const Incoming&)>;

  Mesh(Loop& loop, Transport& transport, Catalog& catalog);

  // Sets the handler for a kind of message. `body` is a wire::Message::BodyCase.
  void handle(int body, Handler handler) { handlers_[body] = std::move(handler); }
  // Hands a message that came inside others to its handler.
  void deliver(const Incoming& incoming);

  // Sends a message once, expecting no answer. Returns false if no route took it.
  bool send(MachineId peer, Lane lane, wire::Message& message, ByteView payload = {}) {
    return routes_.send(peer, lane, RouteId::none, message, payload);
  }
  // Sends a request on the urgent lane. `done` is called exactly once, and never from within this call. The request
  // fails early if the peer's session ends.
  void request(MachineId peer, wire::Message& message, Duration timeout, std::function<void(const Reply&)> done);
  // Answers a request, on the connection that it came by if that still works.
  void reply(const Asker& asker, wire::Message& message, ByteView payload = {});
  // Answers with success or `error` alone. It does nothing if the message was no request.
  void reply_done(const Asker& asker, const Outcome& error = std::nullopt);

  bool reachable(MachineId peer) const { return routes_.reachable(peer); }
  Duration round_trip(MachineId peer) const { return routes_.round_trip(peer); }
  Routes& routes() { return routes_; }
  const Routes& routes() const { return routes_; }

  // Repeats Routes::session_changed.
  Signal<MachineId> session_changed;

 private:
  struct Pending {
    MachineId peer;
    Instant deadline;
    Instant next_try;
    std::shared_ptr<wire::Message> message;
    std::function<void(const Reply&)> done;
  };

  void expire();

  Loop& loop_;
  Catalog& catalog_;
  Routes routes_;
  std::map<int, Handler> handlers_;
  std::map<uint64_t, Pending> pending_;
  uint64_t last_request_;
  Timer expiry_;
};

}  // namespace vmroam
