// TCP addresses: parsing them, looking them up, and choosing where to listen and what to advertise. A call that is
// given a host name may block on the name server, unless it only parses.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace vmroam {

struct Address {
  std::string host;  // It is a name, an IP address without brackets, or "*" for every interface.
  uint16_t port = 0;

  // Returns HOST:PORT, with brackets around an IPv6 address.
  std::string text() const;
  // Returns whether the host is an IP address, and so needs no look-up.
  bool is_numeric() const;
  bool is_wildcard() const { return host == "*" || host == "0.0.0.0" || host == "::"; }
};

// Parses HOST:PORT, [V6]:PORT or :PORT, or throws a usage error. The port may be left out if there is a default.
Address parse_address(std::string_view text, std::optional<uint16_t> default_port = std::nullopt);

// Looks up a few IPv4 and IPv6 addresses of a host, the best first, or none. It blocks for as long as the name server
// is silent.
std::vector<std::string> numbers_of(const std::string& host);

// Returns the address with its host name looked up, which ZeroMQ does not do for listening.
Address bindable(const Address& address);

// Returns the address if we could listen there, and otherwise throws. A port of 0 becomes a free one other than
// `excluded_port`. It does not keep the port.
Address reserve(const Address& address, uint16_t excluded_port = 0);
// Throws an error that explains why listening failed with this errno, and what to do.
[[noreturn]] void fail_to_listen(const std::string& address, int system_error);
// Returns whether no interface has that address now. A name may take as long as the name server.
bool is_absent(const Address& listen);
// Returns the sentence that tells the user so.
std::string absence_report(const Address& listen);

// Returns where others should dial something that listens on `listen`. `advertise` is hosts with commas between them,
// or "" for the host of `listen` or, if that is a wildcard, this machine's interfaces.
std::vector<std::string> advertised_addresses(const Address& listen, std::string_view advertise);

}  // namespace vmroam
