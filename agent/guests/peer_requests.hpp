// What other machines ask of the guests here: to stop, suspend, snapshot or send one, or to take its warm memory.
#pragma once

#include "agent/guests/guests.hpp"
#include "common/os/thread_pool.hpp"

namespace vmroam {

class PeerRequests {
 public:
  // Made before the loop runs, and destroyed after it has stopped.
  PeerRequests(Host& host, Guests& guests);
  ~PeerRequests() { threads_.stop(); }

 private:
  void serve(const Asker& asker, VmId vm, Task work);
  void serve_channel(Channel& channel);

  Host& host_;
  Guests& guests_;
  std::set<std::pair<MachineId, uint64_t>> serving_;  // it is the loop's
  ThreadPool threads_{24};
};

}  // namespace vmroam
