// Starts, watches and stops the guests on this machine. It calls libvirt, so it is used off the loop.
//
// A guest's run begins before its domain and ends after it. In between, only libvirt's word that the domain is gone
// ends the run: if libvirt cannot be asked, the guest may well be running.
#pragma once

#include <condition_variable>
#include <thread>

#include "agent/hypervisor/hypervisor.hpp"
#include "agent/mobility/firmware.hpp"

namespace vmroam {

using Notify = std::function<void(const std::string&)>;

class Guests {
 public:
  Guests(EventLoop& loop, Core& core, const Paths& paths);
  ~Guests();

  // Takes the VM over and boots it, unless it is here already. Returns its domain's name.
  std::string start(VmId vm, const Notify& notice);
  // Asks the guest to shut down, or pulls its plug. An attachment just ends.
  void stop(VmId vm, bool force);

  // Finds out now whether a guest has shut itself down.
  void refresh(VmId vm);

  Hypervisor& hypervisor() { return hypervisor_; }

 private:
  std::unique_lock<std::mutex> lock(VmId vm, bool wait = true);
  std::optional<Run> run_of(VmId vm);
  Guest boot(VmId vm, const std::string& group, const HostAbilities& host, const Notify& notice);
  std::optional<Guest> check(VmId vm);
  void finish(VmId vm);
  void watch();
  void poke();

  EventLoop& loop_;
  Core& core_;
  const Paths paths_;
  Hypervisor hypervisor_;

  std::mutex mutex_;                       // guards all below
  std::map<VmId, std::mutex> vm_mutexes_;  // one operation at a time on each VM
  std::map<VmId, Instant> next_unstall_;
  std::condition_variable wake_;
  bool poked_ = true;
  bool stopping_ = false;
  ThreadPool requests_{4};
  std::thread watcher_;
};

}  // namespace vmroam
