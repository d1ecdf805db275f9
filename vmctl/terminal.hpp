// What the user sees while a command runs. All of it goes to standard error.
#pragma once

#include <string>

#include "common/os/event_loop.hpp"

namespace vmroam {

class Terminal {
 public:
  explicit Terminal(bool assume_yes);
  Terminal(const Terminal&) = delete;
  Terminal& operator=(const Terminal&) = delete;
  ~Terminal() { clear_progress(); }

  // Prints a line, after "vmctl: ".
  void notice(const std::string& text);
  // Draws a bar, on a terminal only, and only once the work has turned out to take a while. `total` is 0 if it is
  // unknown.
  void progress(const std::string& label, uint64_t done, uint64_t total);
  // Erases the bar, if one is shown.
  void clear_progress();
  // Asks a question, and returns the answer. With no terminal and no --yes, that is no. With --yes it is yes, unless
  // the question `needs_force`.
  bool confirm(const std::string& question, bool needs_force);

 private:
  struct Step {
    Instant time;
    uint64_t done = 0;
  };

  const bool assume_yes_;
  const bool shows_progress_;
  bool bar_shown_ = false;
  std::string label_;
  Instant label_since_;
  bool has_total_ = false;
  Step first_, last_;
};

// Returns the width of the terminal on `fd`, or 80 if there is none.
size_t terminal_columns(int fd);

}  // namespace vmroam
