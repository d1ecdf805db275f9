// Finds out whether a suspended guest could be restored on this machine, by doing that to a tiny one. libvirt and QEMU
// differ between versions in what they do not document, so nothing less can tell. Safe on any thread but the loop.
#pragma once

#include "agent/guests/host.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

class RestoreTrial {
 public:
  enum class Repeat { if_changed, if_failed, always };

  RestoreTrial(Host& host, Hypervisor& hypervisor, const Paths& paths, MachineId self)
      : host_(host), hypervisor_(hypervisor), paths_(paths), self_(self) {}

  // Returns why a restore does not work here, or "". The last answer stands until libvirt or QEMU changes, and a
  // failure for ten minutes at most, unless `repeat` says otherwise. Throws if libvirt is away.
  std::string run(Repeat repeat);
  // Counts as a trial that has passed. Call it when a real guest's memory has been loaded.
  void note_success();
  // Returns the last answer, without a new trial.
  std::string failure() const;

 private:
  std::string describe_software();
  void save_and_restore(const std::string& name);

  Host& host_;
  Hypervisor& hypervisor_;
  const Paths& paths_;
  const MachineId self_;
  Mutex running_ ACQUIRED_BEFORE(mutex_);  // is held for a whole trial
  mutable Mutex mutex_;
  std::string tried_software_ GUARDED_BY(mutex_);
  Instant tried_at_ GUARDED_BY(mutex_);
  std::string failure_ GUARDED_BY(mutex_);
};

}  // namespace vmroam
