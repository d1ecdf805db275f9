// What one VM used lately and as it booted, noted where it runs and passed to where it may run next.
// It lives on the loop. It is a hint, and losing it costs only time.
#pragma once

#include "agent/replication/replica.hpp"
#include "common/os/mutex.hpp"
#include "policies/read_ahead.hpp"

namespace vmroam {

// What one run has used. The threads that serve its disks note it.
struct RunUsage {
  Mutex mutex;
  UsageRecorder recorder GUARDED_BY(mutex);
};

class UsageLog {
 public:
  static constexpr const char* kSchema = "CREATE TABLE usage (vm INTEGER PRIMARY KEY, record BLOB NOT NULL);";

  UsageLog(const Services& services, Replica& replica);

  // Returns the usage as it was last saved or fetched.
  const Usage& usage() const { return usage_; }
  // Returns that, together with what the present run has noted.
  Usage so_far() const;
  // Returns all that so_far() names, merged and in order.
  std::vector<SectorRange> ranges_so_far() const;
  // Begins to record a run, and returns the recorder for its disks. If it is `booting`, its first minutes count as the
  // boot.
  std::shared_ptr<RunUsage> begin_run(bool booting);
  // Saves what the run has noted, and stops recording.
  void end_run();
  // Saves what the run has noted so far.
  void save_run();
  // Sends the saved usage to a peer that has asked for it.
  void answer(const Asker& asker) const;
  // These pass it through a vault, as the bytes of a message. What is malformed is ignored.
  std::string encoded() const;
  void take_if_newer(std::string_view bytes);
  // Deletes the VM's row from the database.
  void erase();

  // Makes it see soon whether a peer has newer usage.
  void wake() { timer_.soon(); }
  // Fires when usage() has changed.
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
