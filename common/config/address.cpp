#include "common/config/address.hpp"

#include <arpa/inet.h>
#include <ifaddrs.h>
#include <net/if.h>
#include <netdb.h>
#include <netinet/in.h>

#include <algorithm>
#include <charconv>
#include <map>
#include <memory>

#include "common/error.hpp"
#include "common/model/records.hpp"
#include "common/os/descriptor.hpp"
#include "common/os/event_loop.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

// Below those that Linux gives to outgoing connections, one of which could take ours while we are down.
constexpr uint16_t kFirstFreePort = 20000;
constexpr uint16_t kFreePorts = 12000;
constexpr size_t kMaxNumbersOfFamily = 3;

using Lookup = std::unique_ptr<addrinfo, decltype(&freeaddrinfo)>;

Lookup look_up(const Address& address) {
  addrinfo hints{};
  hints.ai_family = address.host == "*" ? AF_INET : AF_UNSPEC;
  hints.ai_socktype = SOCK_STREAM;
  hints.ai_flags = AI_PASSIVE | AI_NUMERICSERV;
  addrinfo* found = nullptr;
  const int error = getaddrinfo(address.host == "*" ? nullptr : address.host.c_str(),
                                std::to_string(address.port).c_str(), &hints, &found);
  if (error != 0) {
    throw Error(Failure::failed,
                fmt::format("cannot listen on {}: {}. Give one of this machine's addresses.", address.text(),
                            gai_strerror(error)),
                EADDRNOTAVAIL);
  }
  return {found, freeaddrinfo};
}

// Releases up to 0.2.0 dial only a name's IPv4 number, so that is the one to listen on where there is one.
const addrinfo& preferred(const Lookup& found) {
  for (const addrinfo* entry = found.get(); entry != nullptr; entry = entry->ai_next) {
    if (entry->ai_family == AF_INET) return *entry;
  }
  return *found;
}

Address numeric(const sockaddr* address) {
  std::array<char, NI_MAXHOST> host{};
  std::array<char, NI_MAXSERV> port{};
  const socklen_t size = address->sa_family == AF_INET ? sizeof(sockaddr_in) : sizeof(sockaddr_in6);
  if (getnameinfo(address, size, host.data(), host.size(), port.data(), port.size(), NI_NUMERICHOST | NI_NUMERICSERV) !=
      0) {
    fail("cannot read a network address of this machine");
  }
  return {host.data(), static_cast<uint16_t>(std::stoi(port.data()))};
}

// Bridges for local guests and containers have the same address on many machines, and lead to none of the others.
bool is_local_bridge(std::string_view name) { return name.starts_with("virbr") || name.starts_with("docker"); }

std::vector<std::string> interface_hosts(bool with_ipv6) {
  ifaddrs* first = nullptr;
  if (getifaddrs(&first) != 0) fail_system("list", "this machine's addresses");
  const std::unique_ptr<ifaddrs, decltype(&freeifaddrs)> owner(first, freeifaddrs);
  std::vector<std::string> hosts;
  for (const int family : {AF_INET, AF_INET6}) {
    for (const ifaddrs* entry = first; entry != nullptr; entry = entry->ifa_next) {
      if (entry->ifa_addr == nullptr || entry->ifa_addr->sa_family != family || (family == AF_INET6 && !with_ipv6) ||
          (entry->ifa_flags & (IFF_UP | IFF_LOOPBACK)) != IFF_UP || is_local_bridge(entry->ifa_name)) {
        continue;
      }
      const std::string host = numeric(entry->ifa_addr).host;
      if (!host.starts_with("fe80:")) hosts.push_back(host);
    }
  }
  return hosts.empty() ? std::vector<std::string>{"127.0.0.1"} : hosts;
}

}  // namespace

std::string Address::text() const {
  return host.find(':') == std::string::npos ? fmt::format("{}:{}", host, port) : fmt::format("[{}]:{}", host, port);
}

bool Address::is_numeric() const {
  in_addr number{};
  return host.find(':') != std::string::npos || inet_pton(AF_INET, host.c_str(), &number) == 1;
}

std::vector<std::string> numbers_of(const std::string& host) {
  addrinfo hints{};
  hints.ai_socktype = SOCK_STREAM;
  addrinfo* found = nullptr;
  if (getaddrinfo(host.c_str(), nullptr, &hints, &found) != 0) return {};
  const Lookup owner(found, freeaddrinfo);
  std::vector<std::string> numbers;
  std::map<int, size_t> counts;
  for (const addrinfo* entry = found; entry != nullptr; entry = entry->ai_next) {
    if (++counts[entry->ai_family] <= kMaxNumbersOfFamily)
      attempt([&] { numbers.push_back(numeric(entry->ai_addr).host); });
  }
  return numbers;
}

Address parse_address(std::string_view text, std::optional<uint16_t> default_port) {
  std::string_view host = trimmed(text);
  std::optional<uint16_t> port = default_port;
  bool valid = !host.empty();
  if (const size_t colon = host.rfind(':');
      colon != std::string_view::npos && (host.find(':') == colon || host[colon - 1] == ']')) {
    const std::string_view digits = host.substr(colon + 1);
    const auto [end, error] = std::from_chars(digits.data(), digits.data() + digits.size(), port.emplace());
    valid = error == std::errc() && end == digits.data() + digits.size();
    host = host.substr(0, colon);
  }
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  if (host.empty()) host = "*";
  const auto allowed = [](char c) {
    return std::isalnum(static_cast<unsigned char>(c)) != 0 || c == '.' || c == '-' || c == ':' || c == '_';
  };
  if (!valid || !port || host.size() > 253 || (host != "*" && !std::ranges::all_of(host, allowed))) {
    fail(Failure::usage, "'{}' is not an address. Write HOST:PORT, like 192.168.1.20:7440.", text.substr(0, 300));
  }
  return {lowercase(host), *port};
}

Address bindable(const Address& address) {
  return address.host == "*" ? address : numeric(preferred(look_up(address)).ai_addr);
}

Address reserve(const Address& address, uint16_t excluded_port) {
  for (int tries = 1;; ++tries) {
    Address chosen = address;
    if (address.port == 0) chosen.port = static_cast<uint16_t>(kFirstFreePort + real_random() % kFreePorts);
    if (address.port == 0 && chosen.port == excluded_port) continue;
    const Lookup lookup = look_up(chosen);
    const addrinfo& found = preferred(lookup);
    const Descriptor fd(::socket(found.ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
    const int on = 1;
    if (fd && ::setsockopt(fd.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) == 0 &&
        ::bind(fd.get(), found.ai_addr, found.ai_addrlen) == 0) {
      return chosen;
    }
    if (const int error = errno; address.port != 0 || error != EADDRINUSE || tries >= 100)
      fail_to_listen(chosen.text(), error);
  }
}

void fail_to_listen(const std::string& address, int system_error) {
  if (system_error == EADDRINUSE) {
    fail(
        "cannot listen on {}: the port is taken. Stop what uses it, or choose another with --listen or "
        "--directory-listen, or later with 'vmctl config set listen HOST:PORT'.",
        address);
  }
  throw Error(Failure::failed,
              fmt::format("cannot listen on {}: {}. Give one of this machine's addresses and a port above 1023.",
                          address, std::generic_category().message(system_error)),
              system_error);
}

std::string absence_report(const Address& listen) {
  return fmt::format("this machine lacks the address {}, so nobody can dial it at {}.", listen.host, listen.text());
}

bool is_absent(const Address& listen) {
  const Outcome error = attempt([&] { reserve({listen.host, 0}); });
  return error && error->system_error() == EADDRNOTAVAIL;
}

std::vector<std::string> advertised_addresses(const Address& listen, std::string_view advertise) {
  std::vector<std::string> addresses;
  while (!trimmed(advertise).empty()) {
    const std::string_view item = advertise.substr(0, advertise.find(','));
    const Address address = parse_address(item, listen.port);
    if (address.is_wildcard()) fail(Failure::usage, "others cannot dial '{}'. Advertise a host name or number.", item);
    addresses.push_back(address.text());
    advertise.remove_prefix(std::min(advertise.size(), item.size() + 1));
  }
  if (addresses.empty()) {
    for (const std::string& host :
         listen.is_wildcard() ? interface_hosts(listen.host != "0.0.0.0") : std::vector{listen.host}) {
      addresses.push_back(Address{host, listen.port}.text());
    }
  }
  if (addresses.size() > kMaxAddresses) addresses.resize(kMaxAddresses);
  return addresses;
}

}  // namespace vmroam
