// A daemon of this machine: a systemd user unit where that would run the same program on the same files, and otherwise
// a plain process.
#pragma once

#include "common/config/paths.hpp"
#include "common/time.hpp"

namespace vmroam {

class Service {
 public:
  static Service agent(const Paths& paths) { return {"vmroam-agent", paths.agent_lock(), paths.agent_log()}; }
  static Service directory(const Paths& paths) {
    return {"vmroam-directory", paths.directory_lock(), paths.directory_log()};
  }

  // Returns whether the daemon holds its lock.
  bool is_running() const;
  // Starts it unless it runs, and returns, when it is ready, whether it had to. A unit starts at each boot from then
  // on.
  bool start() const;
  // Stops it and waits, and kills it if that takes longer than `timeout`.
  void stop(Duration timeout) const;
  // Has it mend its files, and returns what it says. It must not be running.
  std::string repair() const;
  // Stops it, for later boots too.
  void retire() const;
  // Returns where its log is, as a part of a sentence.
  std::string log() const;

 private:
  Service(std::string program, std::string lock_file, std::string log_file)
      : program_(std::move(program)), lock_file_(std::move(lock_file)), log_file_(std::move(log_file)) {}
  bool is_unit() const;
  void start_unit() const;

  std::string program_, lock_file_, log_file_;
};

}  // namespace vmroam
