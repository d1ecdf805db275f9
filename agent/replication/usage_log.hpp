// What one VM used lately and as it booted, noted where it runs and passed to where it may run next.
// It lives on the loop. It is a hint, and losing it costs only time.
#pragma once

#include "agent/replication/replica.hpp"
#include "common/os/mutex.hpp"
#include "policies/read_ahead.hpp"

namespace vmroam {

// Noted by the threads that serve a run's disks.
struct RunUsage {
  Mutex mutex;
  UsageRecorder recorder GUARDED_BY(mutex);
};

class UsageLog {
 public:
  static constexpr const char* kSchema = "CREATE TABLE usage (vm INTEGER PRIMARY KEY, record BLOB NOT NULL);";

  UsageLog(const Services& services, Replica& replica);

  const Usage& usage() const { return usage_; }
  // With what the run has noted.
  Usage so_far() const;
  std::shared_ptr<RunUsage> begin_run(bool booting);
  void end_run();
  // Saves what the run has noted so far.
  void save_run();
  void answer(const Asker& asker) const;
  void erase();

  void wake() { timer_.soon(); }
  Signal<> changed;

 private:
  void keep(Usage usage);
  void fetch_newer();

  const Services services_;
  Replica& replica_;
  Usage usage_;
  std::shared_ptr<RunUsage> run_;
  bool fetching_ = false;
  Instant next_fetch_;
  Timer timer_;
  Timer run_timer_;
  Lifetime lifetime_;
};

}  // namespace vmroam
