#include "common/link/zmq_transport.hpp"

#include <zmq.hpp>

#include "common/config/address.hpp"
#include "common/link/resolver.hpp"
#include "common/log.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

// zmq.h names this option only among its drafts. Without it, a socket that found no ZAP handler would let anyone in.
constexpr int kZapEnforceDomain = 93;
// Senders keep within byte windows of their own, so this bounds only what a stalled connection can collect.
constexpr int kQueueMessages = 512;
constexpr int kMessagesPerTurn = 32;
constexpr size_t kMaxAcceptedRoutes = 4096;
constexpr int kGoodbyeLingerMs = 200;
constexpr Duration kLookupGap = 2s;

ByteView view_of(const zmq::message_t& frame) { return {frame.data<uint8_t>(), frame.size()}; }

void set_raw(zmq::socket_t& socket, int option, ByteView value) {
  if (zmq_setsockopt(socket.handle(), option, value.data(), value.size()) != 0) {
    fail("this libzmq lacks CURVE or ZAP ({}). Install Debian's libzmq5.", zmq_strerror(zmq_errno()));
  }
}

std::string endpoint_of(const std::string& address) {
  return (address.starts_with('/') ? "ipc://" : "tcp://") + address;
}

// Returns nothing if no message waits. Frames beyond `limit` are dropped.
std::vector<zmq::message_t> receive_frames(zmq::socket_t& socket, size_t limit) {
  std::vector<zmq::message_t> frames;
  for (bool more = true; more;) {
    zmq::message_t frame;
    if (!socket.recv(frame, zmq::recv_flags::dontwait)) break;
    more = frame.more();
    if (frames.size() < limit) frames.push_back(std::move(frame));
  }
  return frames;
}

bool send_frames(zmq::socket_t& socket, std::span<const ByteView> frames) {
  for (const ByteView& frame : frames) {
    const int flags = ZMQ_DONTWAIT | (&frame == &frames.back() ? 0 : ZMQ_SNDMORE);
    if (zmq_send(socket.handle(), frame.data(), frame.size(), flags) < 0) return false;
  }
  return true;
}

class ZmqTransport final : public Transport {
 public:
  ZmqTransport(EventLoop& loop, const KeyPair& keys, const std::vector<std::string>& listen)
      : loop_(loop),
        keys_(keys),
        timer_(loop, [this] { poll_touched(); }),
        resolver_(loop),
        lookup_timer_(loop, [this] { look_up_names(); }),
        listen_timer_(loop, [this] { bind_absent(); }) {
    resolver_.answered.connect([this](const std::string& name) {
      for (auto& [route, dialled] : dialled_) {
        if (dialled.named && dialled.named->host == name && !dialled.connected) try_known_numbers(route, dialled);
      }
    });
    if (listen.empty()) return;
    zap_ = open(zmq::socket_type::rep);
    zap_.bind("inproc://zeromq.zap.01");
    router_ = open(zmq::socket_type::router);
    router_.set(zmq::sockopt::curve_server, true);
    set_raw(router_, ZMQ_CURVE_SECRETKEY, keys.secret);
    router_.set(zmq::sockopt::zap_domain, "vmroam");
    set_raw(router_, kZapEnforceDomain, memory_of(int{1}));
    router_.set(zmq::sockopt::router_mandatory, true);
    router_.set(zmq::sockopt::router_handover, true);
    for (const std::string& address : listen) bind_or_await(address);
    watch(zap_, kZapRoute);
    watch(router_, kRouterRoute);
  }

  ~ZmqTransport() override {
    for (auto& [id, dialled] : dialled_) {
      for (auto& [address, socket] : dialled.sockets) close_gently(socket);
    }
    if (router_) close_gently(router_);
    if (zap_) loop_.unwatch(zap_.get(zmq::sockopt::fd));
  }

  void admit(std::set<PublicKey> keys) override {
    admitted_.clear();
    for (const PublicKey& key : keys) admitted_[hex(key)] = key;
  }

  RouteId dial(const PublicKey& key, const std::string& address) override {
    const RouteId route{next_route_++};
    Dialled& dialled = dialled_[route];
    dialled.key = key;
    if (const Outcome error = attempt([&] {
          if (address.starts_with('/') || parse_address(address).is_numeric()) return connect(route, dialled, address);
          dialled.named = parse_address(address);
          try_known_numbers(route, dialled);
          lookup_timer_.soon();
        })) {
      log::warning("cannot dial {}: {}", address, error->what());
    }
    return route;
  }

  void close(RouteId route) override {
    if (const auto found = dialled_.find(route); found != dialled_.end()) {
      hang_up_if(found->second, [](const std::string&) { return true; });
      dialled_.erase(found);
    } else if (const auto accepted = routing_ids_.find(route); accepted != routing_ids_.end()) {
      accepted_.erase(accepted->second);
      routing_ids_.erase(accepted);
    }
  }

  bool send(RouteId route, ByteView header, ByteView payload) override {
    const size_t frame_count = payload.empty() ? 1 : 2;
    if (const auto found = dialled_.find(route); found != dialled_.end()) {
      const std::array frames{header, payload};
      touch(route);
      auto& sockets = found->second.sockets;
      const bool sent =
          sockets.size() == 1 && send_frames(sockets.begin()->second, std::span(frames).first(frame_count));
      found->second.connected = found->second.connected && sent;
      return sent;
    }
    const auto found = routing_ids_.find(route);
    if (found == routing_ids_.end()) return false;
    const std::array frames{bytes_of(found->second), header, payload};
    touch(kRouterRoute);
    return send_frames(router_, std::span(frames).first(frame_count + 1));
  }

  std::string listening_trouble() const override { return absent_.empty() ? "" : listening_trouble_; }

 private:
  static constexpr RouteId kZapRoute{1};
  static constexpr RouteId kRouterRoute{2};

  struct Dialled {
    // By numeric address. A name has one for each of its numbers, until the first of them has connected.
    std::map<std::string, zmq::socket_t> sockets;
    std::optional<Address> named;
    PublicKey key{};
    bool connected = false;
  };

  struct Accepted {
    RouteId route;
    PublicKey key;
  };

  zmq::socket_t open(zmq::socket_type type) {
    zmq::socket_t socket(context_, type);
    socket.set(zmq::sockopt::linger, 0);
    socket.set(zmq::sockopt::sndhwm, kQueueMessages);
    socket.set(zmq::sockopt::rcvhwm, kQueueMessages);
    socket.set(zmq::sockopt::maxmsgsize, int64_t{kMaxFrameBytes});
    socket.set(zmq::sockopt::handshake_ivl, 5000);
    // So that the kernel ends connections whose other end has vanished.
    socket.set(zmq::sockopt::tcp_keepalive, 1);
    socket.set(zmq::sockopt::tcp_keepalive_idle, 60);
    socket.set(zmq::sockopt::tcp_maxrt, 60000);
    return socket;
  }

  void connect(RouteId route, Dialled& dialled, const std::string& address) {
    zmq::socket_t socket = open(zmq::socket_type::dealer);
    set_raw(socket, ZMQ_CURVE_SERVERKEY, dialled.key);
    set_raw(socket, ZMQ_CURVE_PUBLICKEY, keys_.public_key);
    set_raw(socket, ZMQ_CURVE_SECRETKEY, keys_.secret);
    // Nobody else can guess it, and so nobody can take our place at the other end's ROUTER.
    socket.set(zmq::sockopt::routing_id, hex(secret_random_bytes(16)));
    socket.set(zmq::sockopt::immediate, true);
    socket.set(zmq::sockopt::reconnect_ivl, 100);
    socket.set(zmq::sockopt::reconnect_ivl_max, 2000);
    socket.set(zmq::sockopt::connect_timeout, 5000);
    socket.set(zmq::sockopt::ipv6, address.starts_with('['));
    if (zmq_connect(socket.handle(), endpoint_of(address).c_str()) != 0) {
      log::warning("cannot dial {}: {}", address, zmq_strerror(zmq_errno()));
    }
    watch(socket, route);
    dialled.sockets.emplace(address, std::move(socket));
  }

  template <class Predicate>
  void hang_up_if(Dialled& dialled, Predicate is_unwanted) {
    std::erase_if(dialled.sockets, [&](auto& entry) {
      if (!is_unwanted(entry.first)) return false;
      loop_.unwatch(entry.second.get(zmq::sockopt::fd));
      return true;
    });
  }

  // All at once, since any of them may lead nowhere.
  void try_known_numbers(RouteId route, Dialled& dialled) {
    std::set<std::string> addresses;
    for (const std::string& number : resolver_.known(dialled.named->host))
      addresses.insert(Address{number, dialled.named->port}.text());
    hang_up_if(dialled, [&](const std::string& address) { return !addresses.contains(address); });
    for (const std::string& address : addresses) {
      if (!dialled.sockets.contains(address)) connect(route, dialled, address);
    }
  }

  // A name may get another number at any time.
  void look_up_names() {
    for (const auto& [route, dialled] : dialled_) {
      if (!dialled.named || dialled.connected) continue;
      resolver_.look_up(dialled.named->host);
      lookup_timer_.after(kLookupGap);
    }
  }

  void bind(const std::string& address) {
    const std::string numeric = address.starts_with('/') ? address : bindable(parse_address(address)).text();
    router_.set(zmq::sockopt::ipv6, numeric.starts_with('[') || numeric.starts_with('*'));
    if (zmq_bind(router_.handle(), endpoint_of(numeric).c_str()) != 0) fail_to_listen(address, zmq_errno());
  }

  // An address comes and goes with its cable or its VPN, and VMs must run without it.
  void bind_or_await(const std::string& address) {
    const Outcome error = attempt([&] { bind(address); });
    if (!error) return;
    if (error->system_error() != EADDRNOTAVAIL) throw Error(*error);
    note_trouble(parse_address(address), *error);
    absent_.push_back(parse_address(address));
    listen_timer_.after(kLookupGap);
  }

  void note_trouble(const Address& address, const Error& error) {
    const std::string text = error.system_error() == EADDRNOTAVAIL ? absence_report(address) : error.what();
    if (std::exchange(listening_trouble_, text) != text) log::warning("{}", text);
  }

  void bind_absent() {
    std::erase_if(absent_, [&](const Address& address) {
      if (!address.is_numeric()) resolver_.look_up(address.host);
      const std::vector<std::string> numbers =
          address.is_numeric() ? std::vector{address.host} : resolver_.known(address.host);
      // IPv4 comes first, as in bindable().
      const auto best = std::ranges::min_element(
          numbers, {}, [](const std::string& number) { return number.find(':') != std::string::npos; });
      if (best == numbers.end()) return false;
      if (const Outcome error = attempt([&] { bind(Address{*best, address.port}.text()); })) {
        note_trouble(address, *error);
        return false;
      }
      log::info("listening on {}", address.text());
      touch(kRouterRoute);
      return true;
    });
    if (!absent_.empty()) listen_timer_.after(kLookupGap);
  }

  void close_gently(zmq::socket_t& socket) {
    loop_.unwatch(socket.get(zmq::sockopt::fd));
    socket.set(zmq::sockopt::linger, kGoodbyeLingerMs);
  }

  // A socket's descriptor says only that something may have changed, and using the socket can swallow that sign.
  void watch(zmq::socket_t& socket, RouteId route) {
    loop_.watch(socket.get(zmq::sockopt::fd), [this, route] { poll(route); });
    touch(route);
  }

  void touch(RouteId route) {
    touched_.insert(route);
    timer_.soon();
  }

  void poll_touched() {
    for (const RouteId route : std::exchange(touched_, {})) poll(route);
  }

  void poll(RouteId route) {
    for (int turn = 0; turn < kMessagesPerTurn; ++turn) {
      bool more = true;
      const Outcome error = attempt([&] {
        if (route == kZapRoute) {
          more = answer_zap();
        } else {
          more = route == kRouterRoute ? poll_router() : poll_dialled(route);
        }
      });
      if (error) log::warning("{}", error->what());
      if (!more) return;
    }
    touch(route);
  }

  static bool readable(zmq::socket_t& socket) { return (socket.get(zmq::sockopt::events) & ZMQ_POLLIN) != 0; }

  bool answer_zap() {
    if (!readable(zap_)) return false;
    const std::vector<zmq::message_t> request = receive_frames(zap_, 8);
    const std::string user =
        request.size() == 7 && request[5].to_string_view() == "CURVE" ? hex(view_of(request[6])) : "";
    const bool allowed = admitted_.contains(user);
    const std::array reply{bytes_of("1.0"), view_of(request.at(1)), bytes_of(allowed ? "200" : "400"),
                           ByteView(),      bytes_of(user),         ByteView()};
    send_frames(zap_, reply);
    return true;
  }

  bool poll_router() {
    if (!readable(router_)) return false;
    std::vector<zmq::message_t> frames = receive_frames(router_, 3);
    const char* user = frames.size() < 2 ? nullptr : zmq_msg_gets(frames[1].handle(), "User-Id");
    const auto admitted = admitted_.find(user == nullptr ? "" : user);
    if (admitted == admitted_.end()) return true;
    const PublicKey key = admitted->second;

    const std::string routing_id = frames[0].to_string();
    if (const auto old = accepted_.find(routing_id); old != accepted_.end() && old->second.key != key)
      close(old->second.route);
    if (!accepted_.contains(routing_id)) {
      if (accepted_.size() >= kMaxAcceptedRoutes) close(routing_ids_.begin()->first);
      const RouteId route{next_route_++};
      accepted_.emplace(routing_id, Accepted{route, key});
      routing_ids_.emplace(route, routing_id);
    }
    received(accepted_.at(routing_id).route, key, view_of(frames[1]),
             frames.size() > 2 ? view_of(frames[2]) : ByteView());
    return true;
  }

  bool poll_dialled(RouteId route) {
    const auto found = dialled_.find(route);
    if (found == dialled_.end()) return false;
    Dialled& dialled = found->second;
    for (const auto& [address, socket] : dialled.sockets) {
      if (dialled.sockets.size() == 1 || (socket.get(zmq::sockopt::events) & ZMQ_POLLOUT) == 0) continue;
      hang_up_if(dialled, [winner = address](const std::string& other) { return other != winner; });
      break;
    }
    if (dialled.sockets.size() != 1) return false;
    zmq::socket_t& socket = dialled.sockets.begin()->second;
    const int events = socket.get(zmq::sockopt::events);
    const bool writable = (events & ZMQ_POLLOUT) != 0;
    if (std::exchange(dialled.connected, writable) != writable) {
      if (!writable && dialled.named) lookup_timer_.soon();
      writable ? connected(route) : broke(route);
      return true;
    }
    if ((events & ZMQ_POLLIN) == 0) return false;
    const PublicKey key = dialled.key;
    const std::vector<zmq::message_t> frames = receive_frames(socket, 2);
    if (!frames.empty()) received(route, key, view_of(frames[0]), frames.size() > 1 ? view_of(frames[1]) : ByteView());
    return true;
  }

  EventLoop& loop_;
  const KeyPair keys_;
  zmq::context_t context_{1, 4096};
  zmq::socket_t zap_;
  zmq::socket_t router_;
  std::map<std::string, PublicKey> admitted_;  // by ZAP user id
  std::map<RouteId, Dialled> dialled_;
  std::map<std::string, Accepted> accepted_;  // by routing id
  std::map<RouteId, std::string> routing_ids_;
  uint64_t next_route_ = 3;
  std::set<RouteId> touched_;
  Timer timer_;
  Resolver resolver_;
  Timer lookup_timer_;
  std::vector<Address> absent_;  // to listen on
  std::string listening_trouble_;
  Timer listen_timer_;
};

}  // namespace

std::unique_ptr<Transport> make_zmq_transport(EventLoop& loop, const KeyPair& keys,
                                              const std::vector<std::string>& listen) {
  return std::make_unique<ZmqTransport>(loop, keys, listen);
}

}  // namespace vmroam
