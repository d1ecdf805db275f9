#include "common/os/unix_socket.hpp"

#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include "common/error.hpp"
#include "common/log.hpp"
#include "common/os/loop.hpp"

namespace vmroam {
namespace {

sockaddr_un address_of(const std::string& path) {
  sockaddr_un address{.sun_family = AF_UNIX, .sun_path = {}};
  if (path.size() >= sizeof address.sun_path) {
    fail("the socket path {} is longer than the 107 bytes that Linux allows. Use a shorter VMROAM_HOME.", path);
  }
  path.copy(address.sun_path, path.size());
  return address;
}

Descriptor new_socket() {
  Descriptor fd(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (!fd) fail_system("create", "a socket");
  return fd;
}

}  // namespace

Descriptor listen_unix(const std::string& path) {
  const sockaddr_un address = address_of(path);
  Descriptor fd = new_socket();
  ::unlink(path.c_str());
  if (::bind(fd.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 ||
      ::chmod(path.c_str(), 0600) != 0 || ::listen(fd.get(), SOMAXCONN) != 0) {
    fail_system("listen on", path);
  }
  return fd;
}

Descriptor connect_unix(const std::string& path) {
  const sockaddr_un address = address_of(path);
  Descriptor fd = new_socket();
  if (::connect(fd.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0) return fd;
  if (errno != ENOENT && errno != ECONNREFUSED) fail_system("connect to", path);
  return {};
}

bool send_all(int fd, ByteView data) {
  while (!data.empty()) {
    const ssize_t sent = ::send(fd, data.data(), data.size(), MSG_NOSIGNAL);
    if (sent < 0 && errno != EINTR) return false;
    data = data.subspan(static_cast<size_t>(std::max<ssize_t>(sent, 0)));
  }
  return true;
}

size_t receive_some(int fd, ByteSpan out) {
  while (true) {
    const ssize_t got = ::recv(fd, out.data(), out.size(), 0);
    if (got >= 0) return static_cast<size_t>(got);
    if (errno != EINTR) return 0;
  }
}

size_t receive_waiting(int fd, ByteSpan out) {
  return static_cast<size_t>(std::max<ssize_t>(::recv(fd, out.data(), out.size(), MSG_DONTWAIT), 0));
}

bool has_hung_up(int fd) {
  pollfd request{.fd = fd, .events = POLLRDHUP, .revents = 0};
  return ::poll(&request, 1, 0) > 0;
}

void set_receive_timeout(int fd, Duration timeout) {
  const timeval value{timeout / 1s, (timeout % 1s).count()};
  ::setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &value, sizeof value);
}

UnixServer::UnixServer(std::string path, size_t max_connections, std::function<void(int)> serve, std::string refusal)
    : path_(std::move(path)),
      max_connections_(max_connections),
      serve_(std::move(serve)),
      refusal_(std::move(refusal)),
      listener_(listen_unix(path_)),
      acceptor_([this] { accept_connections(); }) {}

UnixServer::~UnixServer() {
  ::unlink(path_.c_str());
  ::shutdown(listener_.get(), SHUT_RDWR);
  acceptor_.join();
  {
    const Lock lock(mutex_);
    for (const Connection& connection : connections_) ::shutdown(connection.fd.get(), SHUT_RDWR);
  }
  for (Connection& connection : connections_) connection.thread.join();
}

bool UnixServer::admits(int fd) const {
  ucred peer{};
  socklen_t size = sizeof peer;
  return ::getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 &&
         (peer.uid == ::geteuid() || peer.uid == 0 || peer.uid == guest_user_);
}

void UnixServer::accept_connections() {
  while (true) {
    Descriptor fd(::accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC));
    if (!fd && errno == EINVAL) return;
    if (!fd) {
      std::this_thread::sleep_for(50ms);  // out of descriptors or memory: let some come back
      continue;
    }
    const Lock lock(mutex_);
    connections_.remove_if([](Connection& connection) {
      if (connection.finished) connection.thread.join();
      return connection.finished;
    });
    if (!admits(fd.get())) continue;
    if (connections_.size() >= max_connections_) {
      log::warning("{} has its limit of {} connections, and refused one more", path_, max_connections_);
      send_all(fd.get(), bytes_of(refusal_));
      continue;
    }
    Connection& connection = connections_.emplace_back();
    connection.fd = std::move(fd);
    const Outcome no_thread = attempt([&] {
      connection.thread = std::thread([this, &connection] {
        if (const Outcome error = attempt([&] { serve_(connection.fd.get()); })) {
          log::warning("closed a connection to {}: {}", path_, error->what());
        }
        const Lock finishing(mutex_);
        connection.fd = Descriptor();
        connection.finished = true;
      });
    });
    if (no_thread) connections_.pop_back();
  }
}

}  // namespace vmroam
