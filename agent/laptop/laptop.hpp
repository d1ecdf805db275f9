// Follows the machine's power and network, and uses the last moments before it sleeps or shuts down. It has a thread of
// its own, and does nothing where there is no system bus.
#pragma once

#include <thread>

#include "agent/guests/guests.hpp"
#include "common/os/descriptor.hpp"

namespace vmroam {

class Laptop {
 public:
  // Make it before the loop runs, and destroy it after that has stopped.
  Laptop(const CoreApi& api, Guests& guests, Hypervisor& hypervisor, const QemuAccess& access);
  ~Laptop();

 private:
  // Returns true once it is time to stop.
  bool rest(Duration span) const;
  void follow_bus();
  void go_down(bool for_good, Duration timeout);
  void let_libvirt_save(Instant deadline);
  bool end_guest(VmId vm, bool is_last_try);
  void end_guests(Instant deadline);
  void suspend_guests(Instant deadline);
  void wake_guests();
  void wake_if_overdue();
  void wake();

  const MachineApi machine_;
  const RunApi runs_;
  const VmApi vms_;
  const BlockApi blocks_;
  Guests& guests_;
  Hypervisor& hypervisor_;
  const QemuAccess& access_;
  const Descriptor stop_;
  std::optional<Instant> going_since_;
  std::map<VmId, CheckpointId> suspended_;  // for the sleep, with the checkpoint that each ended with
  Instant woke_at_;
  std::thread thread_;
};

}  // namespace vmroam
