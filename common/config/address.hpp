#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace vmroam {

struct Address {
  std::string host;  // a name, a number without brackets, or "*" for every interface
  uint16_t port = 0;

  std::string text() const;
  bool is_numeric() const;
  bool is_wildcard() const { return host == "*" || host == "0.0.0.0" || host == "::"; }
};

// HOST:PORT, [V6]:PORT or :PORT. The port may be left out if there is a default.
Address parse_address(std::string_view text, std::optional<uint16_t> default_port = std::nullopt);

// A few IPv4 and IPv6 numbers of a host, the best first, or none. It blocks for as long as the name server is silent.
std::vector<std::string> numbers_of(const std::string& host);

// The address with its host name looked up, which ZeroMQ does not do for listening.
Address bindable(const Address& address);

// Throws unless we could listen there. A port of 0 becomes a free one other than `spoken_for`.
Address reserve(const Address& address, uint16_t spoken_for = 0);
[[noreturn]] void fail_to_listen(const std::string& address, int system_error);
// True if no interface has that address now. A name may take as long as the name server.
bool is_absent(const Address& listen);
std::string absence_report(const Address& listen);

// Where others should dial something that listens on `listen`. `advertise` is "", or hosts with commas between them.
std::vector<std::string> advertised_addresses(const Address& listen, std::string_view advertise);

}  // namespace vmroam
