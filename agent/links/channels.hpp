// Conversations between threads of two agents, carried in bulk messages. Nothing on one is lost or reordered: it breaks
// instead.
#pragma once

#include "agent/links/bulk_messages.hpp"
#include "common/os/descriptor.hpp"

namespace vmroam {

namespace wire {
class ChannelMessage;
}

class Channels;

// One end of a conversation. It blocks, so it is used off the loop. Destroying it closes the conversation, after what
// was sent.
class Channel {
 public:
  struct Shared;

  Channel(Channels& channels, std::shared_ptr<Shared> shared) : channels_(channels), shared_(std::move(shared)) {}
  Channel(const Channel&) = delete;
  Channel& operator=(const Channel&) = delete;
  ~Channel();

  MachineId peer() const;
  // Queues a message, and never waits. So the caller must limit what it has under way.
  void send(const wire::ChannelMessage& body);
  // Sends an error, which the other end's receive() throws.
  void send_failure(const Error& error);
  // Waits for a message, and returns false if none comes in time. Throws if the channel has ended, and throws a failure
  // that the peer sent.
  bool receive(wire::ChannelMessage& body, Duration timeout);
  // Returns a descriptor to poll, which is readable whenever receive() would not wait.
  int fd() const;
  // Returns about what the link carries in a round trip, or 0 before the first message.
  uint64_t window_bytes() const;

 private:
  Channels& channels_;
  const std::shared_ptr<Shared> shared_;
};

// Opens and accepts channels, and carries their messages. It lives on the loop.
class Channels {
 public:
  using Key = std::tuple<MachineId, uint64_t, bool>;  // It names the peer and the channel, and says if we opened it.

  Channels(Loop& loop, Catalog& catalog, Mesh& mesh, BulkMessages& bulk_messages);

  // Opens a channel, of which the peer hears with its first message. Throws if too many are open.
  std::shared_ptr<Channel> open(MachineId peer, BulkMessages::TrafficClass traffic_class);
  // Ends every channel, which releases all who wait. The loop must have stopped.
  void break_all();

  // Fires with each channel that a peer opens.
  Signal<const std::shared_ptr<Channel>&> accepted;

 private:
  friend class Channel;

  std::shared_ptr<Channel> add(const Key& key, BulkMessages::TrafficClass traffic_class);
  void send(const Key& key, uint64_t number, BulkMessages::TrafficClass traffic_class, Bytes body, bool closing);
  void transmit(Channel::Shared& shared, Bytes body, bool closing);
  void take(const Incoming& incoming);
  void end(const Key& key);
  void tick();

  Loop& loop_;
  Catalog& catalog_;
  BulkMessages& bulk_messages_;
  std::map<Key, std::shared_ptr<Channel::Shared>> open_;
  Timer timer_;
};

}  // namespace vmroam
