// Runs this process as a daemon, and starts and stops daemons from outside.
//
// A daemon holds a lock on its lock file until its process is gone, so the kernel, not a pid file, says who runs.
#pragma once

#include <sys/types.h>

#include <functional>
#include <optional>
#include <string>

#include "common/os/event_loop.hpp"

namespace vmroam {

// The daemon's own side. Only the main thread uses it.
class Daemon {
 public:
  // Does the whole of main(), and returns the exit status. `body` sets up, calls ready() and runs the loop. For `vmctl
  // repair`, `repair` runs in its place, and what that returns is printed.
  static int main(int argc, char** argv, const char* description, const std::function<void(Daemon&)>& body,
                  const std::function<std::string(Daemon&)>& repair);

  // Locks the file until the process ends. Throws if another process has the lock.
  void lock(const std::string& lock_file);
  // Calls `handler` on the loop for each SIGTERM and SIGINT.
  void on_termination(EventLoop& loop, Task handler);
  // Tells vmctl or systemd that the daemon has started, and begins to trim the heap from time to time.
  void ready(EventLoop& loop);
  // Runs `program`, which is this daemon, in the place of this process. That is as abrupt as a kill. Safe on any
  // thread.
  [[noreturn]] void restart(const std::string& program);

 private:
  Daemon() = default;
  void tell_starter(const std::string& text);

  Descriptor starter_;
  Descriptor signals_;
};

// Returns the process that holds the lock, if any.
std::optional<pid_t> running_daemon(const std::string& lock_file);
// Returns whether a daemon holds the lock. If it has been killed and is not yet gone, this waits for it first.
bool daemon_is_alive(const std::string& lock_file);
// Starts the sibling `program` as a daemon. Returns when it is ready, or throws what it failed with.
void start_daemon(const std::string& program, const std::string& log_file);
// Has a daemon that is not running mend its files, and returns what it says.
std::string repair_daemon(const std::string& program);
// Asks the daemon to stop, kills it if it takes longer than `timeout`, and returns when it is gone.
void stop_daemon(const std::string& lock_file, Duration timeout);

}  // namespace vmroam
