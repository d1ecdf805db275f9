// Warm memory: sends running guests' pages ahead to the machines that may run them next, so that a switch finds them
// there. It also keeps this machine's mirrors ready for one. It has a thread of its own.
#pragma once

#include "agent/api/run_api.hpp"
#include "agent/guests/mirror_round.hpp"
#include "agent/memory/page_sample.hpp"
#include "agent/memory/page_stores.hpp"
#include "common/os/ticker.hpp"

namespace vmroam {

class Warmer {
 public:
  // Make it before the loop runs, and destroy it after that has stopped.
  Warmer(const CoreApi& api, Host& host, VmLocks& locks, PageStores& pages);

  // These take one round of another machine's pages: into the VM's mirror, or into the cache. The channel's opening has
  // been read.
  void receive_round(VmId vm, const wire::MirrorOffer& offer, Channel& channel);
  void receive_pages(Channel& channel);
  // Returns when each peer last got all of the guest's memory as it then was.
  std::map<MachineId, WallTime> warmed(VmId vm) const;

 private:
  struct Target {
    bool is_in_line = false;  // It got the last round, and has been there since.
    unsigned failures = 0;
    Instant next_try;
    Instant last_thorough;
  };

  // One run of a guest.
  struct Source {
    std::string run;
    Instant next_look;
    Warming warming;
    PageSample sample;
    std::map<MachineId, Target> targets;
  };

  void tick();
  void consider(VmId vm);
  bool look(Source& source, const GuestPages& pages);
  void send_round(VmId vm, Source& source, const GuestPages& pages, const std::vector<Neighbour>& peers, bool is_due);
  uint64_t send_pages(VmId vm, Source& source, const GuestPages& pages, MachineId peer);
  void note_result(VmId vm, MachineId peer, Target& target, const Outcome& error, WallTime began);

  const FleetApi fleet_;
  const MachineApi machine_;
  const RunApi runs_;
  const VmApi vms_;
  Host& host_;
  VmLocks& locks_;
  PageStores& pages_;
  std::map<VmId, Source> sources_;

  mutable Mutex mutex_;
  std::map<VmId, std::map<MachineId, WallTime>> warmed_ GUARDED_BY(mutex_);
  Ticker ticker_;
};

}  // namespace vmroam
