// Finds out whether a suspended guest could be restored on this machine, by doing that to a tiny one. libvirt and QEMU
// differ between versions in what they do not document, so nothing less can tell. Safe on any thread but the loop.
#pragma once

#include "agent/guests/host.hpp"

namespace vmroam {

class RestoreTrial {
 public:
  enum class Repeat { if_changed, if_failed, always };

  explicit RestoreTrial(Host& host) : host_(host) {}

  // Returns why a restore does not work here, or "". The last answer stands until libvirt or QEMU changes, and a
  // failure for ten minutes at most, unless `repeat` says otherwise. Throws if libvirt is away.
  std::string run(Repeat repeat);
  // A real guest's memory has been loaded, which says as much.
  void note_success();
  // The last answer, at once.
  std::string failure() const;

 private:
  std::string describe_software();
  void save_and_restore(const std::string& name);

  Host& host_;
  std::mutex running_;        // is held for a whole trial
  mutable std::mutex mutex_;  // guards all below
  std::string tried_software_;
  Instant tried_at_;
  std::string failure_;
};

}  // namespace vmroam
