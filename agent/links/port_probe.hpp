// Probes a TCP port, to find out why a member cannot be reached. It blocks, so it is used off the loop.
#pragma once

#include <netdb.h>
#include <sys/socket.h>

#include <memory>

#include "common/config/address.hpp"
#include "common/os/descriptor.hpp"
#include "common/time.hpp"

namespace vmroam {

// What a probe found. The best comes first.
enum class PortState { accepted, refused, unanswered, unknown_name };

// Connects to one IP address, waiting at most `limit`, and hangs up.
inline PortState probe_numeric_address(const Address& address, Duration limit) {
  addrinfo hints{};
  hints.ai_socktype = SOCK_STREAM;
  hints.ai_flags = AI_NUMERICHOST;
  addrinfo* found = nullptr;
  if (::getaddrinfo(address.host.c_str(), std::to_string(address.port).c_str(), &hints, &found) != 0)
    return PortState::unanswered;
  const std::unique_ptr<addrinfo, decltype(&freeaddrinfo)> owner(found, freeaddrinfo);
  const Descriptor fd(::socket(found->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const timeval timeout{limit / 1s, (limit % 1s).count()};
  ::setsockopt(fd.get(), SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout);
  if (::connect(fd.get(), found->ai_addr, found->ai_addrlen) == 0) return PortState::accepted;
  return errno == ECONNREFUSED ? PortState::refused : PortState::unanswered;
}

// Probes each of the host's IP addresses in turn, and returns the best result.
inline PortState probe_port(const Address& address, Duration limit) {
  PortState best = PortState::unknown_name;
  for (const std::string& number : numbers_of(address.host))
    best = std::min(best, probe_numeric_address({number, address.port}, limit));
  return best;
}

}  // namespace vmroam
