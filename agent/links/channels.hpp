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

// One end. It blocks, so it is used off the loop. Destroying it closes the conversation, after what was sent.
class Channel {
 public:
  struct Shared;

  Channel(Channels& channels, std::shared_ptr<Shared> shared) : channels_(channels), shared_(std::move(shared)) {}
  Channel(const Channel&) = delete;
  Channel& operator=(const Channel&) = delete;
  ~Channel();

  MachineId peer() const;
  void send(const wire::ChannelMessage& body);
  void send_failure(const Error& error);
  // Returns false if nothing comes in time. Throws if the channel has ended, and throws a failure that the peer sent.
  bool receive(wire::ChannelMessage& body, Duration timeout);
  // It can be read whenever receive() would not wait.
  int fd() const;
  uint64_t window_bytes() const;

 private:
  Channels& channels_;
  const std::shared_ptr<Shared> shared_;
};

// It lives on the loop.
class Channels {
 public:
  using Key = std::tuple<MachineId, uint64_t, bool>;  // the peer, the channel, and whether we opened it

  Channels(Loop& loop, Catalog& catalog, Mesh& mesh, BulkMessages& bulk_messages);

  std::shared_ptr<Channel> open(MachineId peer, BulkMessages::TrafficClass traffic_class);
  // Releases all who wait. The loop must have stopped.
  void break_all();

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
