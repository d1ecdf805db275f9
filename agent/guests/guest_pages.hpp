// A running guest's pages, for warm memory. It calls libvirt, so it is used off the loop.
//
// They are read from QEMU's process where we may. Elsewhere, as under qemu:///system, they come from the first pass of
// a migration that is broken off before its end. For that moment QEMU refuses to plug devices in and to save the guest.
#pragma once

#include "agent/guests/host.hpp"
#include "agent/guests/vm_locks.hpp"

namespace vmroam {

class GuestPages {
 public:
  // Throws if the run has no guest.
  GuestPages(VmId vm, const Run& run, Host& host, VmLocks& locks);

  uint64_t memory_bytes() const { return guest_.memory_bytes(); }
  // Returns the guest's memory if that can be read directly. If not, a visitor must not keep QEMU waiting.
  const std::optional<GuestRam>& ram() const { return ram_; }
  // Does what GuestRam::visit_every() does. Returns the page after the last that it has looked at.
  uint64_t visit_every(uint64_t stride, const LostWrites::Visit& visit, const LostWrites::Expected& expected) const;

 private:
  uint64_t visit_stream(uint64_t stride, const LostWrites::Visit& visit) const;

  const Guest guest_;
  const std::optional<GuestRam> ram_;
  std::timed_mutex& vm_lock_;
  const std::atomic<uint64_t>& claims_;
};

}  // namespace vmroam
