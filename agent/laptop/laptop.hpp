// Follows the machine's power and network, and uses the last moments before it sleeps or shuts down. It has a thread of
// its own, and does nothing where there is no system bus.
#pragma once

#include <thread>

#include "agent/guests/guests.hpp"
#include "common/os/descriptor.hpp"

namespace vmroam {

class Laptop {
 public:
  // Made before the loop runs, and destroyed after it has stopped.
  Laptop(Host& host, Guests& guests);
  ~Laptop();

 private:
  // Returns true once it is time to stop.
  bool rest(Duration span) const;
  void follow_bus();
  void go_down(bool for_good, Duration timeout);
  void send_changes();
  void let_libvirt_save(Instant deadline);
  bool end_guest(VmId vm, bool is_last_try);
  void end_guests(Instant deadline);
  void park(Instant deadline);
  void wake_if_overdue();
  void wake();

  Host& host_;
  Guests& guests_;
  FinalSync& final_sync_;  // it is the loop's
  const Descriptor stop_;
  std::optional<Instant> going_since_;
  std::thread thread_;
};

}  // namespace vmroam
