#include "common/fleet/token.hpp"

#include <charconv>

#include "common/config/address.hpp"
#include "common/hash.hpp"
#include "common/text.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/values.pb.h"

namespace vmroam {
namespace {

constexpr std::string_view kPrefix = "vmroam";
constexpr unsigned kTokenVersion = 1;
constexpr size_t kCheckBytes = 4;

std::string check_of(std::string_view body) {
  return std::string(text_of(digest(bytes_of(body))).substr(0, kCheckBytes));
}

[[noreturn]] void mistyped() {
  fail("this token is mistyped or cut short. Copy all of it, from 'vmroam1-' on, or make another with 'vmctl invite'.");
}

}  // namespace

Token Token::parse(std::string_view text) {
  std::string compact = lowercase(plain_utf8(text));
  std::erase_if(compact, [](char c) { return c <= ' ' || c == '"' || c == '\''; });
  const size_t dash = compact.find('-');
  unsigned version = 0;
  if (!compact.starts_with(kPrefix) || dash == std::string::npos ||
      std::from_chars(&compact[kPrefix.size()], &compact[dash], version).ptr != &compact[dash] || version == 0) {
    mistyped();
  }
  require_known_version("this token", version, kTokenVersion);

  const std::string_view encoded = std::string_view(compact).substr(dash + 1);
  const std::string bytes = from_base32(encoded);
  const std::string body = bytes.substr(0, bytes.size() - std::min(bytes.size(), kCheckBytes));
  if (to_base32(body + check_of(body)) != encoded) mistyped();

  const auto stored = vmroam::parse<wire::Token>(body, "this token");
  Token token;
  token.directory_key = decode_key(stored.directory_key());
  if (static_cast<size_t>(stored.addresses_size()) > kMaxAddresses) mistyped();
  for (const std::string& address : stored.addresses()) token.addresses.push_back(parse_address(address).text());
  token.seed.assign(stored.seed().begin(), stored.seed().end());
  return token;
}

std::string Token::text() const {
  wire::Token stored;
  stored.set_directory_key(std::string(text_of(directory_key)));
  for (const std::string& address : addresses) stored.add_addresses(address);
  stored.set_seed(std::string(text_of(seed)));
  const std::string body = stored.SerializeAsString();
  return fmt::format("{}{}-{}", kPrefix, kTokenVersion, to_base32(body + check_of(body)));
}

}  // namespace vmroam
