#include "agent/links/tunnels.hpp"

#include <sys/socket.h>

#include "common/os/unix_socket.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr size_t kTunnelChunkBytes = 256 * kKiB;
constexpr size_t kMaxUnwrittenBytes = 32 * kMiB;
constexpr size_t kMaxStreams = 8 * kMaxMachines;
// A living connection carries pings more often than this.
constexpr Duration kTunnelSilence = 30s;

}  // namespace

Tunnels::Tunnels(EventLoop& loop, Catalog& catalog, Mesh& mesh, std::string folder)
    : loop_(loop), catalog_(catalog), mesh_(mesh), folder_(std::move(folder)), timer_(loop, [this] {
        close_silent();
      }) {
  mesh.routes().set_relay([this](MachineId peer, Lane lane) { return address_of(peer, lane); });
  mesh.handle(wire::Message::kRelay, [this](const Incoming& incoming) { take(incoming); });
}

Tunnels::~Tunnels() {
  for (const auto& [path, listener] : listeners_) ::unlink(path.c_str());
}

std::string Tunnels::address_of(MachineId peer, Lane lane) {
  // No longer than the control socket's name, so that it fits wherever that does.
  const auto [entry, added] = paths_.try_emplace({peer, lane}, fmt::format("{}/r{}", folder_, paths_.size()));
  const std::string& path = entry->second;
  if (listeners_.contains(path)) return path;
  const int listener = listeners_.emplace(path, listen_unix(path)).first->second.get();
  loop_.watch(listener, [this, listener, peer, lane] {
    if (Descriptor fd(::accept4(listener, nullptr, nullptr, SOCK_CLOEXEC)); fd)
      open({peer, loop_.random(), true}, std::move(fd), lane);
  });
  return path;
}

void Tunnels::open(const StreamKey& key, Descriptor fd, Lane lane) {
  if (!fd || streams_.size() >= kMaxStreams) return;
  watch(key, streams_[key] = {std::move(fd), lane, 0, 0, {}, loop_.now()});
  timer_.after(kTunnelSilence);
}

void Tunnels::watch(const StreamKey& key, const Stream& stream) {
  loop_.watch(
      stream.fd.get(), [this, key] { pump(key); }, !stream.unwritten.empty());
}

void Tunnels::pump(const StreamKey& key) {
  Stream& stream = streams_.at(key);
  if (!stream.unwritten.empty()) {
    const ssize_t put =
        ::send(stream.fd.get(), stream.unwritten.data(), stream.unwritten.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
    if (put < 0 && errno != EAGAIN) return close(key, true);
    stream.unwritten.erase(stream.unwritten.begin(), stream.unwritten.begin() + std::max<ssize_t>(put, 0));
    watch(key, stream);
  }
  chunk_.resize(kTunnelChunkBytes);
  const ssize_t got = ::recv(stream.fd.get(), chunk_.data(), chunk_.size(), MSG_DONTWAIT);
  if (got < 0 && errno == EAGAIN) return;
  if (got <= 0 || !tell(key, stream.lane, stream.sent, ByteView(chunk_).first(static_cast<size_t>(got))))
    return close(key, true);
  stream.sent += static_cast<uint64_t>(got);
}

// No data closes the stream.
bool Tunnels::tell(const StreamKey& key, Lane lane, uint64_t offset, ByteView data) {
  wire::Message message;
  wire::Relay& relay = *message.mutable_relay();
  relay.set_to(number(key.peer));
  relay.set_stream(key.id);
  relay.set_offset(offset);
  relay.set_lane(static_cast<uint32_t>(lane));
  relay.set_from_dialer(key.we_dialled);
  relay.set_closed(data.empty());
  const Member* directory = catalog_.directory();
  return directory != nullptr && mesh_.send(directory->id, lane, message, data);
}

void Tunnels::take(const Incoming& incoming) {
  const wire::Relay& relay = incoming.message.relay();
  const StreamKey key{MachineId{relay.from()}, relay.stream(), !relay.from_dialer()};
  const Lane lane = relay.lane() == 0 ? Lane::urgent : Lane::bulk;
  if (!catalog_.member(incoming.from)->is_directory() || catalog_.member(key.peer) == nullptr) return;
  if (relay.closed()) return close(key, false);
  if (relay.from_dialer() && relay.offset() == 0 && !streams_.contains(key))
    open(key, connect_unix(socket_in(folder_)), lane);
  const auto found = streams_.find(key);
  if (found == streams_.end()) return static_cast<void>(tell(key, lane, 0, {}));

  // After a gap the connection is of no use. The transport makes a new one.
  Stream& stream = found->second;
  if (relay.offset() != stream.received || stream.unwritten.size() > kMaxUnwrittenBytes) return close(key, true);
  stream.received += incoming.payload.size();
  stream.last_heard = loop_.now();
  stream.unwritten.insert(stream.unwritten.end(), incoming.payload.begin(), incoming.payload.end());
  pump(key);
}

void Tunnels::close(const StreamKey& key, bool tell_peer) {
  const auto found = streams_.find(key);
  if (found == streams_.end()) return;
  if (tell_peer) tell(key, found->second.lane, 0, {});
  loop_.unwatch(found->second.fd.get());
  streams_.erase(found);
}

void Tunnels::close_silent() {
  std::vector<StreamKey> silent;
  for (const auto& [key, stream] : streams_) {
    if (loop_.now() - stream.last_heard > kTunnelSilence) silent.push_back(key);
  }
  for (const StreamKey& key : silent) close(key, true);
  if (!streams_.empty()) timer_.after(kTunnelSilence);
}

}  // namespace vmroam
