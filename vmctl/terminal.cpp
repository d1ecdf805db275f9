#include "vmctl/terminal.hpp"

#include <sys/ioctl.h>

#include <iostream>

#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam {
namespace {

constexpr Duration kQuietStart = 200ms;
constexpr Duration kStall = 1s;
constexpr size_t kBarColumns = 24;

}  // namespace

size_t terminal_columns(int fd) {
  winsize size{};
  return ::ioctl(fd, TIOCGWINSZ, &size) == 0 && size.ws_col != 0 ? size.ws_col : 80;
}

Terminal::Terminal(bool assume_yes) : assume_yes_(assume_yes), shows_progress_(::isatty(STDERR_FILENO) != 0) {}

void Terminal::notice(const std::string& text) {
  clear_progress();
  fmt::print(stderr, "vmctl: {}\n", printable(text));
}

void Terminal::progress(const std::string& label, uint64_t done, uint64_t total) {
  const Instant now = real_now();
  const bool is_new = std::exchange(label_, label) != label;
  if (is_new) label_since_ = now;
  // The rate is taken from when the total became known, until the last step forward unless it has stalled.
  if (!std::exchange(has_total_, total != 0) || is_new) first_ = last_ = {now, done};
  if (done != last_.done) last_ = {now, done};
  const Duration span = (now - last_.time > kStall ? now : last_.time) - first_.time;
  const Duration elapsed = now - label_since_;
  if (!shows_progress_ || elapsed < kQuietStart) return;
  std::string line = printable(label);
  if (total == 0) {
    line += fmt::format("  {}", done == 0 ? format_duration(elapsed) : format_size(done));
  } else {
    done = std::min(done, total);
    const auto filled = static_cast<size_t>(static_cast<double>(done) / static_cast<double>(total) * kBarColumns);
    line += fmt::format(" [{:#<{}}{:.<{}}] {} of {}", "", filled, "", kBarColumns - filled, format_size(done),
                        format_size(total));
    if (done > first_.done && span >= kQuietStart) {
      const double share_left = static_cast<double>(total - done) / static_cast<double>(done - first_.done);
      line +=
          fmt::format(", {} left", format_duration(from_seconds(std::clamp(seconds_in(span) * share_left, 1.0, 1e7))));
    }
  }
  fmt::print(stderr, "\r{}\033[K", line.substr(0, terminal_columns(STDERR_FILENO) - 1));
  bar_shown_ = true;
}

void Terminal::clear_progress() {
  if (std::exchange(bar_shown_, false)) std::ignore = std::fputs("\r\033[K", stderr);
}

bool Terminal::confirm(const std::string& question, bool needs_force) {
  if (assume_yes_ || ::isatty(STDIN_FILENO) == 0) return assume_yes_ && !needs_force;
  clear_progress();
  fmt::print(stderr, "{} Go ahead? [y/N] ", printable(question));
  std::string answer;
  std::getline(std::cin, answer);
  answer = lowercase(trimmed(answer));
  return answer == "y" || answer == "yes";
}

}  // namespace vmroam
