// Warm memory: sends running guests' pages ahead to the machines that may run them next, as lazily as disk blocks, so
// that a switch finds them there. It has a thread of its own.
#pragma once

#include "agent/api/run_api.hpp"
#include "agent/guests/host.hpp"
#include "agent/memory/page_stores.hpp"
#include "common/os/ticker.hpp"

namespace vmroam {

class Warmer {
 public:
  // Make it before the loop runs, and destroy it after that has stopped.
  Warmer(const CoreApi& api, const Store& store, Host& host, PageStores& pages);

  // Takes one round of another machine's pages into the cache. The channel's opening has been read.
  void receive(Channel& channel);
  // Returns when each peer last got all of the guest's memory as it then was.
  std::map<MachineId, WallTime> warmed(VmId vm) const;

 private:
  struct Target {
    std::string run;
    Instant next;
    Instant last_round;
    Instant last_thorough;
    std::optional<WallTime> warmed;
  };

  void tick();
  void consider(VmId vm);
  void send_round(VmId vm, const Run& run, MachineId peer, bool thorough);

  const FleetApi fleet_;
  const MachineApi machine_;
  const RunApi runs_;
  const Store& store_;
  Host& host_;
  PageStores& pages_;
  uint64_t seen_changes_ = 0;
  Instant last_change_;

  mutable Mutex mutex_;
  std::map<std::pair<VmId, MachineId>, Target> targets_ GUARDED_BY(mutex_);
  Ticker ticker_;
};

}  // namespace vmroam
