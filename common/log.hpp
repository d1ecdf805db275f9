// The daemons' log, on standard error. VMROAM_LOG=debug shows more, VMROAM_LOG=off nothing. Safe on any thread.
#pragma once

#include <fmt/core.h>

#include <string_view>
#include <utility>

namespace vmroam::log {

enum class Level { debug, info, warning };

// Returns whether lines of this level are shown.
bool enabled(Level level);
// Logs one line, after replacing what could steer a terminal.
void write(Level level, std::string_view line);

// These format and log a line, if their level is enabled.
template <class... Args>
void debug(fmt::format_string<Args...> format, Args&&... args) {
  if (enabled(Level::debug)) write(Level::debug, fmt::format(format, std::forward<Args>(args)...));
}

template <class... Args>
void info(fmt::format_string<Args...> format, Args&&... args) {
  if (enabled(Level::info)) write(Level::info, fmt::format(format, std::forward<Args>(args)...));
}

template <class... Args>
void warning(fmt::format_string<Args...> format, Args&&... args) {
  if (enabled(Level::warning)) write(Level::warning, fmt::format(format, std::forward<Args>(args)...));
}

}  // namespace vmroam::log
