#include "common/units.hpp"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <ctime>
#include <map>
#include <optional>

#include "common/error.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

constexpr std::string_view kPrefixes = "kmgtp";

// Takes a number that has no sign and no exponent off the front of `text`.
std::optional<double> take_number(std::string_view& text) {
  const std::string_view digits = text.substr(0, text.find_first_not_of("0123456789."));
  double value = 0;
  const auto [end, error] = std::from_chars(digits.data(), digits.data() + digits.size(), value);
  if (error != std::errc() || end != digits.data() + digits.size()) return std::nullopt;
  text = trimmed(text.substr(digits.size()));
  return value;
}

std::optional<uint64_t> scaled(std::string_view text, double base) {
  std::optional<double> value = take_number(text);
  if (!value) return std::nullopt;
  if (const size_t power = text.empty() ? std::string_view::npos : kPrefixes.find(text[0]);
      power != std::string_view::npos) {
    *value *= std::pow(base, static_cast<double>(power + 1));
    text.remove_prefix(text.substr(1).starts_with('i') ? 2 : 1);
  }
  if ((!text.empty() && text != "b") || *value >= 0x1p62) return std::nullopt;
  return static_cast<uint64_t>(*value);
}

}  // namespace

uint64_t parse_size(std::string_view text) {
  if (const auto size = scaled(lowercase(trimmed(text)), 1024)) return *size;
  fail(Failure::usage, "'{}' is not a size. Write it like 512M, 40G or 1.5T.", text);
}

uint64_t parse_rate(std::string_view text) {
  const std::string lower = lowercase(trimmed(text));
  std::string_view rest = lower;
  if (rest == "none" || rest == "off") return 0;
  if (rest.ends_with("/s")) rest.remove_suffix(2);
  const bool bits = rest.ends_with("bit") || rest.ends_with("bps");
  if (bits) rest.remove_suffix(3);
  if (const auto rate = scaled(trimmed(rest), bits ? 1000 : 1024)) return bits ? (*rate + 7) / 8 : *rate;
  fail(Failure::usage, "'{}' is not a rate. Write it like 300K or 2M/s (bytes), 20Mbit, or none.", text);
}

Duration parse_duration(std::string_view text) {
  static const std::map<std::string_view, double> kUnits = {{"ms", 0.001}, {"s", 1},    {"sec", 1},  {"m", 60},
                                                            {"min", 60},   {"h", 3600}, {"d", 86400}};
  constexpr double kLongestSeconds = 3650.0 * 86400;
  const std::string lower = lowercase(trimmed(text));
  std::string_view rest = lower;
  double seconds = 0;
  do {
    const std::optional<double> value = take_number(rest);
    const auto unit = kUnits.find(rest.substr(0, rest.find_first_of("0123456789. ")));
    if (!value || unit == kUnits.end() || (seconds += *value * unit->second) > kLongestSeconds) {
      fail(Failure::usage, "'{}' is not a duration. Write it like 90s, 10m or 2h.", text);
    }
    rest = trimmed(rest.substr(unit->first.size()));
  } while (!rest.empty());
  return from_seconds(seconds);
}

std::string format_size(uint64_t bytes) {
  static constexpr std::array kNames = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  auto value = static_cast<double>(bytes);
  size_t unit = 0;
  for (; value >= 1024; ++unit) value /= 1024;
  return fmt::format("{:.{}f} {}", value, value < 10 && value != std::floor(value) ? 1 : 0, kNames.at(unit));
}

std::string format_duration(Duration duration) {
  const int64_t seconds = std::max<int64_t>(0, std::chrono::round<std::chrono::seconds>(duration).count());
  const auto pair = [](int64_t large, const char* large_unit, int64_t small, const char* small_unit) {
    return small == 0 ? fmt::format("{} {}", large, large_unit)
                      : fmt::format("{} {} {} {}", large, large_unit, small, small_unit);
  };
  if (seconds < 60) return fmt::format("{} s", seconds);
  if (seconds < 3600) return pair(seconds / 60, "min", seconds % 60, "s");
  if (seconds < 86400) return pair(seconds / 3600, "h", seconds / 60 % 60, "min");
  return pair(seconds / 86400, "d", seconds / 3600 % 24, "h");
}

std::string format_time(WallTime time) {
  const std::time_t seconds = std::chrono::floor<std::chrono::seconds>(time).time_since_epoch().count();
  std::tm parts{};
  gmtime_r(&seconds, &parts);
  std::array<char, 40> text{};
  const size_t length = std::strftime(text.data(), text.size(), "%FT%T", &parts);
  return fmt::format("{}.{:03}Z", std::string_view(text.data(), length), time.time_since_epoch().count() % 1000);
}

std::string format_time_compactly(WallTime time) {
  std::string text = format_time(time);
  std::erase_if(text, [](char c) { return c == '-' || c == ':' || c == 'Z'; });
  std::ranges::replace(text, 'T', '-');
  return text;
}

}  // namespace vmroam
