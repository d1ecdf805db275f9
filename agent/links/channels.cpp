#include "agent/links/channels.hpp"

#include <poll.h>
#include <sys/eventfd.h>

#include "common/os/mutex.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"
#include "common/wire/moving.pb.h"

namespace vmroam {
namespace {

// Each end says something this often, so that a lost message shows as a gap.
constexpr Duration kKeepAliveGap = 1s;
constexpr Duration kSilence = 15s;
constexpr size_t kMaxChannels = 16;
constexpr uint64_t kMaxInboxBytes = 64 * kMiB;

}  // namespace

struct Channel::Shared {
  // The loop's own.
  Channels::Key key;
  BulkMessages::TrafficClass traffic_class = BulkMessages::TrafficClass::foreground;
  uint64_t sent = 0;
  uint64_t received = 0;
  Instant last_heard;

  std::string peer_name;
  std::atomic<uint64_t> window_bytes = 0;
  Descriptor signal{eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};
  Mutex mutex;
  std::deque<std::string> inbox GUARDED_BY(mutex);
  uint64_t inbox_bytes GUARDED_BY(mutex) = 0;
  bool ended GUARDED_BY(mutex) = false;
};

Channel::~Channel() {
  channels_.loop_.post([&channels = channels_, shared = shared_] {
    channels.transmit(*shared, {}, true);
    channels.end(shared->key);
  });
}

MachineId Channel::peer() const { return std::get<MachineId>(shared_->key); }
int Channel::fd() const { return shared_->signal.get(); }
uint64_t Channel::window_bytes() const { return shared_->window_bytes; }

void Channel::send(const wire::ChannelMessage& body) {
  const auto bytes = std::make_shared<Bytes>(body.ByteSizeLong());
  body.SerializeWithCachedSizesToArray(bytes->data());
  channels_.loop_.post(
      [&channels = channels_, shared = shared_, bytes] { channels.transmit(*shared, std::move(*bytes), false); });
}

void Channel::send_failure(const Error& error) {
  wire::ChannelMessage body;
  encode(error, body.mutable_failure());
  send(body);
}

bool Channel::receive(wire::ChannelMessage& body, Duration timeout) {
  pollfd request{.fd = fd(), .events = POLLIN, .revents = 0};
  if (timeout > 0s) ::poll(&request, 1, static_cast<int>(timeout / 1ms));
  Lock lock(shared_->mutex);
  if (shared_->inbox.empty()) {
    if (shared_->ended) fail(Failure::unreachable, "the connection to {} broke off.", shared_->peer_name);
    return false;
  }
  const std::string bytes = std::move(shared_->inbox.front());
  shared_->inbox.pop_front();
  shared_->inbox_bytes -= bytes.size();
  if (eventfd_t ignored = 0; shared_->inbox.empty() && !shared_->ended) eventfd_read(fd(), &ignored);
  lock.unlock();
  body = parse<wire::ChannelMessage>(bytes, "a message from a peer");
  if (body.has_failure()) throw decode(body.failure());
  return true;
}

Channels::Channels(Loop& loop, Catalog& catalog, Mesh& mesh, BulkMessages& bulk_messages)
    : loop_(loop), catalog_(catalog), bulk_messages_(bulk_messages), timer_(loop, [this] { tick(); }) {
  mesh.handle(wire::Message::kChannelData, [this](const Incoming& incoming) { take(incoming); });
  mesh.session_changed.connect([this](MachineId peer) {
    for (const auto& [key, shared] : std::map(open_)) {
      if (std::get<MachineId>(key) == peer) end(key);
    }
  });
}

std::shared_ptr<Channel> Channels::open(MachineId peer, BulkMessages::TrafficClass traffic_class) {
  return add({peer, loop_.random(), true}, traffic_class);
}

std::shared_ptr<Channel> Channels::add(const Key& key, BulkMessages::TrafficClass traffic_class) {
  if (open_.size() >= kMaxChannels) fail("too many VMs are moving at once. Try again in a moment.");
  const auto shared = std::make_shared<Channel::Shared>();
  shared->key = key;
  shared->traffic_class = traffic_class;
  shared->last_heard = loop_.now();
  shared->peer_name = catalog_.name_of(std::get<MachineId>(key));
  open_[key] = shared;
  timer_.after(kKeepAliveGap);
  return std::make_shared<Channel>(*this, shared);
}

void Channels::send(const Key& key, uint64_t number, BulkMessages::TrafficClass traffic_class, Bytes body,
                    bool closing) {
  const auto [peer, id, opened] = key;
  wire::Message message;
  wire::ChannelData& data = *message.mutable_channel_data();
  data.set_channel(id);
  data.set_number(number);
  data.set_from_opener(opened);
  data.set_closed(closing);
  bulk_messages_.send(peer, RouteId::none, traffic_class, message, std::move(body));
}

void Channels::transmit(Channel::Shared& shared, Bytes body, bool closing) {
  if (!open_.contains(shared.key)) return;
  send(shared.key, shared.sent++, shared.traffic_class, std::move(body), closing);
  shared.window_bytes = bulk_messages_.window_bytes(std::get<MachineId>(shared.key));
}

void Channels::take(const Incoming& incoming) {
  const wire::ChannelData& data = incoming.message.channel_data();
  const Key key{incoming.from, data.channel(), !data.from_opener()};
  if (!open_.contains(key) && data.from_opener() && data.number() == 0 && !data.closed())
    accepted(add(key, BulkMessages::TrafficClass::foreground));
  const auto found = open_.find(key);
  if (found == open_.end()) {
    // Our message that it is closed has been lost.
    if (!data.closed()) send(key, 0, BulkMessages::TrafficClass::foreground, {}, true);
    return;
  }
  Channel::Shared& shared = *found->second;
  shared.last_heard = loop_.now();
  shared.window_bytes = bulk_messages_.window_bytes(incoming.from);

  Lock lock(shared.mutex);
  if (data.closed() || data.number() != shared.received++ || shared.inbox_bytes > kMaxInboxBytes) {
    lock.unlock();
    if (!data.closed()) transmit(shared, {}, true);
    return end(key);
  }
  if (incoming.payload.empty()) return;
  shared.inbox_bytes += shared.inbox.emplace_back(text_of(incoming.payload)).size();
  eventfd_write(shared.signal.get(), 1);
}

void Channels::end(const Key& key) {
  const auto node = open_.extract(key);
  if (!node) return;
  Channel::Shared& shared = *node.mapped();
  const Lock lock(shared.mutex);
  shared.ended = true;
  eventfd_write(shared.signal.get(), 1);
}

void Channels::break_all() {
  while (!open_.empty()) end(open_.begin()->first);
}

void Channels::tick() {
  for (const auto& [key, shared] : std::map(open_)) {
    // What it says may be queued behind other bulk messages.
    const Instant heard =
        std::max(shared->last_heard,
                 bulk_messages_.last_progress(std::get<MachineId>(key), BulkMessages::TrafficClass::background));
    const bool silent = loop_.now() - heard > kSilence || loop_.now() - shared->last_heard > 20 * kSilence;
    transmit(*shared, {}, silent);
    if (silent) end(key);
  }
  if (!open_.empty()) timer_.after(kKeepAliveGap);
}

}  // namespace vmroam
