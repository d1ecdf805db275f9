// Serves what other machines ask of the guests here: to stop, suspend, snapshot or send one, or to take its warm
// memory. It takes each request on the loop, and works on it on a thread of its own.
#pragma once

#include "agent/guests/guests.hpp"
#include "agent/guests/warmer.hpp"
#include "common/os/thread_pool.hpp"

namespace vmroam {

class PeerRequests {
 public:
  // Make it before the loop runs, and destroy it after that has stopped.
  PeerRequests(Loop& loop, Mesh& mesh, Channels& channels, Handover& handover, const CoreApi& api, Guests& guests,
               RestoreTrial& restore_trial, Warmer& warmer);
  ~PeerRequests() { threads_.stop(); }

 private:
  void serve(const Asker& asker, VmId vm, Task work);
  void serve_channel(Channel& channel);

  Loop& loop_;
  Mesh& mesh_;
  Handover& handover_;
  const FleetApi fleet_;
  const RunApi runs_;
  const VmApi vms_;
  Guests& guests_;
  RestoreTrial& restore_trial_;
  Warmer& warmer_;
  std::set<std::pair<MachineId, uint64_t>> serving_;  // it is the loop's
  ThreadPool threads_{24};
};

}  // namespace vmroam
