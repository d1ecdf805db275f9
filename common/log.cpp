#include "common/log.hpp"

#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_sinks.h>

#include <cstdlib>

#include "common/text.hpp"

namespace vmroam::log {
namespace {

spdlog::logger& logger() {
  static spdlog::logger instance = [] {
    spdlog::logger made("vmroam", std::make_shared<spdlog::sinks::stderr_sink_mt>());
    // The journal has times of its own.
    made.set_pattern(std::getenv("JOURNAL_STREAM") != nullptr && std::getenv("NOTIFY_SOCKET") != nullptr
                         ? "%l: %v"
                         : "%Y-%m-%d %H:%M:%S.%e %l: %v");
    if (const char* level = std::getenv("VMROAM_LOG")) made.set_level(spdlog::level::from_str(level));
    return made;
  }();
  return instance;
}

spdlog::level::level_enum translate(Level level) {
  if (level == Level::debug) return spdlog::level::debug;
  return level == Level::info ? spdlog::level::info : spdlog::level::warn;
}

}  // namespace

bool enabled(Level level) { return logger().should_log(translate(level)); }

void write(Level level, std::string_view line) {
  logger().log(translate(level), spdlog::string_view_t(printable(line)));
}

}  // namespace vmroam::log
