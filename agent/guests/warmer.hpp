// Warm memory: sends running guests' pages ahead to the machines that may run them next, as lazily as disk blocks, so
// that a switch finds them there. It has a thread of its own.
#pragma once

#include <condition_variable>
#include <thread>

#include "agent/guests/host.hpp"

namespace vmroam {

class Warmer {
 public:
  explicit Warmer(Host& host);
  ~Warmer();

  // The receiver's side of one round, after its opening.
  void receive(Channel& channel);
  // When each peer last got all of the guest's memory as it then was.
  std::map<MachineId, WallTime> warmed(VmId vm) const;

 private:
  struct Target {
    std::string run;
    Instant next;
    Instant last_round;
    Instant last_thorough;
    std::optional<WallTime> warmed;
  };

  void work();
  void consider(VmId vm);
  void send_round(VmId vm, const Run& run, MachineId peer, bool thorough);

  Host& host_;
  uint64_t seen_changes_ = 0;
  Instant last_change_;

  mutable std::mutex mutex_;  // guards all below
  std::map<std::pair<VmId, MachineId>, Target> targets_;
  std::condition_variable wake_;
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace vmroam
