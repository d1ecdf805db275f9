// Carries large messages at the pace of the link, cut into fragments so small that they never build a queue.
// It lives on the loop. A bulk message can be lost like any message.
#pragma once

#include <deque>

#include "agent/links/links.hpp"
#include "policies/pacer.hpp"

namespace vmroam {

class BulkMessages {
 public:
  // Someone may soon be waiting for the foreground class. It overtakes the background, and no rate limit holds it.
  enum class TrafficClass { foreground, background };

  BulkMessages(Loop& loop, Mesh& mesh, Links& links);

  // Queues a message behind the others of its class, or drops it if `peer` is out of reach. It goes on `route` if one
  // is given and none is in use. The peer's handler gets the message as if it had come in one piece.
  void send(MachineId peer, RouteId route, TrafficClass traffic_class, wire::Message& message, Bytes payload);
  // Returns the bytes for `peer` that have not been sent yet.
  uint64_t queued_bytes(MachineId peer) const;
  // Returns about what the link carries in a round trip.
  uint64_t window_bytes(MachineId peer) const;
  // Returns when a fragment last came from `peer` that shows that messages of this class are getting their turn.
  Instant last_progress(MachineId peer, TrafficClass traffic_class) const;

 private:
  struct BulkMessage {
    uint64_t id = 0;
    uint32_t payload_bytes = 0;
    Bytes bytes;  // They are the payload, and then the message.
    size_t done = 0;
  };

  struct Outbox {
    std::array<std::deque<BulkMessage>, 2> queues;
    uint64_t queued_bytes = 0;
    RouteId route = RouteId::none;
    Pacer pacer;
    uint64_t sent = 0;
    uint64_t acknowledged = 0;
    Instant last_ack;
    Instant next_send;
    Instant next_background;
  };

  struct Inbox {
    std::array<BulkMessage, 2> partial;
    std::array<Instant, 2> last_progress;
  };

  void pump();
  // Sends what may go now, and returns when to try again.
  Instant pump(MachineId peer, Outbox& outbox);
  void send_fragment(MachineId peer, Outbox& outbox, TrafficClass traffic_class);
  void take_fragment(const Incoming& incoming);
  void take_ack(const Incoming& incoming);

  Loop& loop_;
  Mesh& mesh_;
  Links& links_;
  uint64_t last_id_ = 0;
  std::map<MachineId, Outbox> outboxes_;
  std::map<MachineId, Inbox> inboxes_;
  Timer timer_;
};

}  // namespace vmroam
