// Sizes, rates and durations as people write them. Bad input throws a usage error.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "common/time.hpp"

namespace vmroam {

// Parses a size in bytes. "40G", "40GB", "40 GiB" and "40g" are all 40 * 2^30.
uint64_t parse_size(std::string_view text);
// Parses a rate in bytes a second: a size with an optional "/s", or bits as in "20Mbit". "0", "none" and "off" give 0.
uint64_t parse_rate(std::string_view text);
// Parses a duration such as "90s", "10m" or "1h30m".
Duration parse_duration(std::string_view text);

// These round a value for people, as in "1.5 GiB" and "2 min 5 s".
std::string format_size(uint64_t bytes);
std::string format_duration(Duration duration);
// Formats a time by RFC 3339, in UTC.
std::string format_time(WallTime time);
// Formats a time for use in a name, as in 20270131-174502.318, in UTC.
std::string format_time_compactly(WallTime time);

}  // namespace vmroam
