// The value types of common/, and how they are written down.
#include <doctest/doctest.h>
#include <rapidcheck.h>

#include "common/config/address.hpp"
#include "common/fleet/token.hpp"
#include "common/os/loop.hpp"
#include "common/text.hpp"
#include "common/units.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/values.pb.h"
#include "tests/support/random.hpp"

namespace vmroam::testing {
namespace {

// Seeded, so that every run tries the same cases.
template <class Property>
bool holds(Property property) {
  setenv("RC_PARAMS", "seed=1 max_success=200 verbose_progress=0", 0);
  return rc::check(property);
}

TEST_CASE("handovers never outrank a takeover, whose history leaves theirs out") {
  const TermRank many_handovers{0, MachineId::none, 900};
  const Term takeover{{1, MachineId{1}, 0}, MachineId{1}, {}, {{MachineId{2}, 1}, 10}};
  CHECK(many_handovers < takeover.rank);
  CHECK(Mark{takeover.base, {}, {}}.belongs_to(takeover));
  CHECK_FALSE(Mark{{{MachineId{2}, 1}, 11}, {}, {}}.belongs_to(takeover));
  CHECK_FALSE(Mark{{{MachineId{3}, 1}, 99}, many_handovers, {}}.belongs_to(takeover));
}

TEST_CASE("pieces in any order survive encoding") {
  CHECK(holds([](const std::vector<std::tuple<uint32_t, uint16_t, uint8_t, uint32_t>>& numbers) {
    std::vector<Piece> pieces;
    pieces.reserve(numbers.size());
    for (const auto& [start, length, machine, sequence] : numbers) {
      pieces.push_back({{{MachineId{machine}, length}, uint64_t{sequence} + 1}, {start, Sector{start} + length + 1}});
    }
    RC_ASSERT(decode(parse<wire::Extents>(serialized<wire::Extents>(pieces), "extents")) == pieces);
  }));
}

TEST_CASE("extents that wrap around or name no writer are refused") {
  wire::Extents good;
  encode({{{{MachineId{1}, 1}, 1}, {8, 16}}}, &good);
  const auto refused = [&](const auto& spoil) {
    wire::Extents bad = good;
    spoil(bad);
    return attempt([&] { decode(bad); }).has_value();
  };
  CHECK(refused([](wire::Extents& bad) { bad.set_gaps(0, -1); }));
  CHECK(refused([](wire::Extents& bad) { bad.set_lengths(0, UINT64_MAX); }));
  CHECK(refused([](wire::Extents& bad) { bad.set_writer_indexes(0, 1); }));
  CHECK(refused([](wire::Extents& bad) { bad.add_gaps(0); }));
}

TEST_CASE("a token with any one character wrong is refused") {
  const Token token{{1, 2, 3}, {"192.0.2.1:7441", "[::1]:7441"}, Bytes(16, 7)};
  const std::string text = token.text();
  CHECK(Token::parse("\xef\xbb\xbf '" + text.substr(0, 20) + "\r\n  " + text.substr(20) + "'\n") == token);
  for (size_t i = 0; i < text.size(); ++i) {
    std::string wrong = text;
    wrong[i] = wrong[i] == 'b' ? 'c' : 'b';
    CHECK_THROWS_AS(Token::parse(wrong), Error);
    CHECK_THROWS_AS(Token::parse(text.substr(0, i)), Error);
  }
}

TEST_CASE("sizes, rates and durations read as people write them") {
  for (const char* text : {"40G", "40GB", "40 GiB", "40g", " 40960M "}) CHECK(parse_size(text) == 40 * kGiB);
  CHECK(parse_size("1.5T") == 1536 * kGiB);
  CHECK(parse_size("512") == 512);
  for (const char* text : {"", "G", "-1G", "1e3", "40GG", "1,5G", "9999999P", "1.2.3"})
    CHECK_THROWS_AS(parse_size(text), Error);
  CHECK(parse_rate("300kB/s") == 300 * kKiB);
  CHECK(parse_rate("20 Mbit/s") == 2'500'000);
  CHECK(parse_rate("None") == 0);
  CHECK(parse_duration("90s") == 90s);
  CHECK(parse_duration("1H 30m") == 90min);
  for (const char* text : {"", "10", "m", "-1s", "99999999d"}) CHECK_THROWS_AS(parse_duration(text), Error);
  CHECK(format_size(212 * kMiB) == "212 MiB");
  CHECK(format_size(1536 * kMiB) == "1.5 GiB");
  CHECK(format_duration(90s) == "1 min 30 s");
}

TEST_CASE("addresses") {
  CHECK(parse_address("[::1]:7").text() == "[::1]:7");
  CHECK(parse_address("fd00::1", 7).text() == "[fd00::1]:7");
  CHECK(parse_address(":7").is_wildcard());
  for (const char* text : {"", "host", "host:70000", "a;b:1", "tcp://a:1", "a b:1"})
    CHECK_THROWS_AS(parse_address(text), Error);
  CHECK(advertised_addresses({"127.0.0.2", 7}, "") == std::vector<std::string>{"127.0.0.2:7"});
  CHECK(advertised_addresses({"*", 7}, "home.example, 192.0.2.1:9") ==
        std::vector<std::string>{"home.example:7", "192.0.2.1:9"});
}

TEST_CASE("text from anywhere cannot steer a terminal") {
  CHECK(printable("caf\xc3\xa9\n\x1b[2J\xc2\x9b\xff") == "caf\xc3\xa9\n?[2J???");
  CHECK(holds([](const std::string& text) {
    const std::string shown = printable(text);
    RC_ASSERT(printable(shown) == shown && shown.find_first_of("\x1b\r\a") == std::string::npos);
  }));
  for (const char* name : {"", "-rf", ".", "a/b", "a b", "a@b", "<a>"}) CHECK_FALSE(is_valid_name(name));
}

TEST_CASE("files read the same however an editor saved them") {
  using namespace std::string_literals;
  for (const std::string& file :
       {"\xef\xbb\xbf\xc3\xa9\r\n"s, "\xff\xfe\xe9\0\r\0\n\0"s, "\xfe\xff\0\xe9\0\n"s, "\xc3\xa9\r"s}) {
    CHECK(plain_utf8(file) == "\xc3\xa9\n");
  }
}

}  // namespace
}  // namespace vmroam::testing
