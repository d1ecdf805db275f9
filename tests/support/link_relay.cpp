// A slow link on loopback: forwards TCP ports through one shared queue for each direction, with a rate and a delay.
//
//   link_relay HOST BITS_PER_SECOND ROUND_TRIP_MS QUEUE_MS
//
// It answers each line of its standard input with one line, and ends with that input.
//   forward PORT SIDE   listens on a new port, which it prints, for clients on SIDE (0 or 1) of the link
//                       With PORT 0 it forwards to the same port of the next host, for peers that must agree on one
//   shape BITS MS MS    changes the link
//   cut, heal           while it is cut, nothing moves, and nobody is told
//   reset               breaks all connections
//   stats               prints the bytes sent from side 0 and from side 1
//   accepted            prints how many connections it has made
//   record FILE         appends all that passes to FILE
#include <arpa/inet.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <poll.h>

#include <deque>
#include <fstream>
#include <iostream>
#include <list>
#include <sstream>

#include "common/bytes.hpp"
#include "common/os/event_loop.hpp"

namespace vmroam {
namespace {

constexpr size_t kMaxUnwrittenBytes = 16 * kMiB;

sockaddr_in loopback(uint16_t port, uint32_t host) { return {AF_INET, htons(port), {htonl(host)}, {}}; }

Descriptor tcp_socket() { return Descriptor(::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)); }

class Relay {
 public:
  explicit Relay(uint32_t host) : host_(host) {}

  void shape(std::istream& words) {
    double bits = 0;
    double round_trip_ms = 0;
    double queue_ms = 0;
    words >> bits >> round_trip_ms >> queue_ms;
    bytes_per_second_ = bits / 8;
    delay_ = from_seconds(round_trip_ms / 2000);
    queue_ = from_seconds(queue_ms / 1000);
  }

  void run() {
    for (std::string input; step(input);) {
    }
  }

 private:
  struct Packet {
    Instant due;
    Bytes data;  // empty for the end of the stream
    size_t written = 0;
  };

  // One end of a connection, and what is on its way to it.
  struct End {
    Descriptor fd;
    size_t side = 0;
    std::deque<Packet> coming;
    size_t coming_bytes = 0;
    bool silent = false;
  };

  struct Listener {
    Descriptor fd;
    sockaddr_in target;
    size_t side;
  };

  bool step(std::string& input) {
    const Instant now = real_now();
    Instant wake = now + 1s;
    std::vector<pollfd> waits{{STDIN_FILENO, POLLIN, 0}};
    for (const Listener& listener : listeners_) waits.push_back({listener.fd.get(), POLLIN, 0});
    connections_.remove_if(
        [&](std::array<End, 2>& ends) { return !cut_ && !(deliver(ends[0], now) && deliver(ends[1], now)); });
    for (const std::array<End, 2>& ends : connections_) {
      for (size_t i = 0; i < 2; ++i) {
        const End& end = ends.at(i);
        const Instant room_at = free_at_.at(end.side) - queue_;
        const bool due = !end.coming.empty() && end.coming.front().due <= now;
        const bool reading = !end.silent && room_at <= now && ends.at(1 - i).coming_bytes < kMaxUnwrittenBytes;
        if (room_at > now) wake = std::min(wake, room_at);
        if (!end.coming.empty() && !due) wake = std::min(wake, end.coming.front().due);
        const auto events = static_cast<short>((reading ? POLLIN : 0) | (due ? POLLOUT : 0));
        waits.push_back({cut_ || events == 0 ? -1 : end.fd.get(), events, 0});
      }
    }
    const int64_t wait_us = std::max<int64_t>(0, (wake - now).count());
    const timespec timeout{wait_us / 1'000'000, wait_us % 1'000'000 * 1000};
    ::ppoll(waits.data(), waits.size(), &timeout, nullptr);

    size_t index = 1 + listeners_.size();
    for (std::array<End, 2>& ends : connections_) {
      for (size_t i = 0; i < 2; ++i, ++index) {
        if ((waits[index].events & POLLIN) != 0 && (waits[index].revents & ~POLLOUT) != 0)
          take(ends.at(i), ends.at(1 - i));
      }
    }
    for (size_t i = 0; i < listeners_.size(); ++i) {
      if (waits[1 + i].revents != 0) accept(listeners_[i]);
    }
    return waits[0].revents == 0 || read_commands(input);
  }

  void take(End& from, End& to) {
    Bytes data(std::clamp<size_t>(static_cast<size_t>(bytes_per_second_ / 1000), 1448, 128 * kKiB));
    const ssize_t got = ::recv(from.fd.get(), data.data(), data.size(), MSG_DONTWAIT);
    if (got < 0 && errno == EAGAIN) return;
    data.resize(static_cast<size_t>(std::max<ssize_t>(got, 0)));
    from.silent = data.empty();
    if (recording_.is_open()) recording_ << text_of(data) << std::flush;
    Instant& free_at = free_at_.at(from.side);
    free_at = std::max(free_at, real_now()) + from_seconds(static_cast<double>(data.size()) / bytes_per_second_);
    sent_bytes_.at(from.side) += data.size();
    to.coming_bytes += data.size();
    to.coming.push_back({free_at + delay_, std::move(data), 0});
  }

  // Returns false when the connection is over.
  static bool deliver(End& end, Instant now) {
    while (!end.coming.empty() && end.coming.front().due <= now) {
      Packet& packet = end.coming.front();
      if (packet.data.empty()) return false;
      const ssize_t put = ::send(end.fd.get(), &packet.data[packet.written], packet.data.size() - packet.written,
                                 MSG_DONTWAIT | MSG_NOSIGNAL);
      if (put < 0) return errno == EAGAIN;
      end.coming_bytes -= static_cast<size_t>(put);
      if ((packet.written += static_cast<size_t>(put)) == packet.data.size()) end.coming.pop_front();
    }
    return true;
  }

  void accept(const Listener& listener) {
    std::array<End, 2> ends;
    ends[0].fd = Descriptor(::accept4(listener.fd.get(), nullptr, nullptr, SOCK_CLOEXEC));
    ends[0].side = listener.side;
    ends[1].fd = tcp_socket();
    ends[1].side = 1 - listener.side;
    const sockaddr_in& target = listener.target;
    if (!ends[0].fd || ::connect(ends[1].fd.get(), reinterpret_cast<const sockaddr*>(&target), sizeof target) != 0)
      return;
    const int on = 1;
    for (const End& end : ends) ::setsockopt(end.fd.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    connections_.push_back(std::move(ends));
    ++accepted_;
  }

  uint16_t forward(std::istream& words) {
    Listener listener{tcp_socket(), {}, 0};
    uint16_t port = 0;
    words >> port >> listener.side;
    sockaddr_in address = loopback(0, host_);
    socklen_t size = sizeof address;
    if (::bind(listener.fd.get(), reinterpret_cast<const sockaddr*>(&address), size) != 0 ||
        ::listen(listener.fd.get(), SOMAXCONN) != 0 ||
        ::getsockname(listener.fd.get(), reinterpret_cast<sockaddr*>(&address), &size) != 0) {
      fail_system("listen on", "loopback");
    }
    listener.target = port != 0 ? loopback(port, host_) : loopback(ntohs(address.sin_port), host_ + 1);
    listeners_.push_back(std::move(listener));
    return ntohs(address.sin_port);
  }

  bool read_commands(std::string& input) {
    std::array<char, 1024> buffer{};
    const ssize_t got = ::read(STDIN_FILENO, buffer.data(), buffer.size());
    if (got <= 0) return false;
    input.append(buffer.data(), static_cast<size_t>(got));
    for (size_t end = 0; (end = input.find('\n')) != std::string::npos; input.erase(0, end + 1)) {
      std::istringstream words(input.substr(0, end));
      std::string command;
      words >> command;
      if (command == "forward") std::cout << forward(words);
      if (command == "shape") shape(words);
      if (command == "cut" || command == "heal") cut_ = command == "cut";
      if (command == "reset") connections_.clear();
      if (command == "accepted") std::cout << accepted_;
      if (command == "stats") std::cout << sent_bytes_[0] << ' ' << sent_bytes_[1];
      if (std::string path; command == "record" && words >> path)
        recording_.open(path, std::ios::binary | std::ios::app);
      std::cout << std::endl;
    }
    return true;
  }

  const uint32_t host_;
  double bytes_per_second_ = 1;
  Duration delay_{}, queue_{};
  bool cut_ = false;
  uint64_t accepted_ = 0;
  std::array<Instant, 2> free_at_{};
  std::array<uint64_t, 2> sent_bytes_{};
  std::vector<Listener> listeners_;
  std::list<std::array<End, 2>> connections_;
  std::ofstream recording_;
};

}  // namespace
}  // namespace vmroam

int main(int argc, char** argv) {
  const vmroam::Outcome error = vmroam::attempt([&] {
    const uint32_t host = argc == 5 ? ntohl(::inet_addr(argv[1])) : 0;
    if (host >> 24 != IN_LOOPBACKNET)
      vmroam::fail("usage: link_relay 127.X.Y.Z BITS_PER_SECOND ROUND_TRIP_MS QUEUE_MS");
    std::istringstream words(fmt::format("{} {} {}", argv[2], argv[3], argv[4]));
    vmroam::Relay relay(host);
    relay.shape(words);
    relay.run();
  });
  if (error) std::cerr << error->what() << '\n';
  return error ? 1 : 0;
}
