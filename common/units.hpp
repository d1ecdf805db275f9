// Sizes, rates and durations as people write them. Bad input throws a usage error.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "common/time.hpp"

namespace vmroam {

// "40G", "40GB", "40 GiB" and "40g" are all 40 * 2^30 bytes.
uint64_t parse_size(std::string_view text);
// Bytes a second: a size with an optional "/s", or bits as in "20Mbit". "0", "none" and "off" give 0.
uint64_t parse_rate(std::string_view text);
// "90s", "10m", "1h30m".
Duration parse_duration(std::string_view text);

std::string format_size(uint64_t bytes);
std::string format_duration(Duration duration);
// RFC 3339, in UTC.
std::string format_time(WallTime time);
// For names: 20270131-174502.318, in UTC.
std::string format_time_compactly(WallTime time);

}  // namespace vmroam
