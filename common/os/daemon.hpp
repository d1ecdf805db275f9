// The life of a daemon, from inside and from outside.
//
// A daemon holds a lock on its lock file until its process is gone, so the kernel, not a pid file, says who runs.
#pragma once

#include <sys/types.h>

#include <functional>
#include <optional>
#include <string>

#include "common/os/event_loop.hpp"

namespace vmroam {

class Daemon {
 public:
  // The whole of main(). `body` sets up, calls ready() and runs the loop. Returns the exit status.
  // `vmctl repair` has `repair` run in its place, and gets what that returns.
  static int main(int argc, char** argv, const char* description, const std::function<void(Daemon&)>& body,
                  const std::function<std::string(Daemon&)>& repair);

  // Throws if another process has it.
  void lock(const std::string& lock_file);
  // Calls `handler` on the loop for each SIGTERM and SIGINT.
  void on_termination(EventLoop& loop, Task handler);
  // Tells whoever started us.
  void ready(EventLoop& loop);

 private:
  Daemon() = default;
  void tell_starter(const std::string& text);

  Descriptor starter_;
  Descriptor signals_;
};

// The process that holds the lock.
std::optional<pid_t> running_daemon(const std::string& lock_file);
// Like running_daemon(), but one that has been killed and is not yet gone is waited for.
bool daemon_is_alive(const std::string& lock_file);
// Returns when it is ready, or throws what it failed with.
void start_daemon(const std::string& program, const std::string& log_file);
// Has a daemon that is not running mend its files, and returns what it says.
std::string repair_daemon(const std::string& program);
// Asks it to stop, kills it if it takes longer than `timeout`, and returns when it is gone.
void stop_daemon(const std::string& lock_file, Duration timeout);

}  // namespace vmroam
