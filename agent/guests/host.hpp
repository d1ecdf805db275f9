// What everything that handles guests on this machine shares. It is used off the loop, by threads that may block.
#pragma once

#include "agent/core.hpp"
#include "agent/hypervisor/hypervisor.hpp"
#include "agent/hypervisor/qemu_access.hpp"
#include "agent/hypervisor/strays.hpp"
#include "agent/links/channels.hpp"
#include "agent/memory/page_codec.hpp"
#include "common/os/event_loop.hpp"

namespace vmroam {

// Whoever waits for long work.
class Reporter {
 public:
  virtual ~Reporter() = default;

  virtual void notice(const std::string& text) = 0;
  // `total` is 0 if there is no telling. It throws if the work is no longer wanted.
  virtual void progress(const std::string& label, uint64_t done, uint64_t total) = 0;
};

// For work that nobody waits for.
class LogReporter final : public Reporter {
 public:
  void notice(const std::string& text) override;
  void progress(const std::string& /*label*/, uint64_t /*done*/, uint64_t /*total*/) override {}
};

// The errno of the Error that says that a boot would go without writes that somebody has diverted from a disk.
constexpr int kWritesDiverted = EXDEV;
void require_undiverted(const std::string& name, const Layout& layout);

class Host {
 public:
  // By default, a guest arrives with its memory.
  struct Start {
    bool booting = false;
    bool replace_custom_cpu = false;
    bool new_firmware = false;  // and so without its UEFI variables
    unsigned without = 0;       // of Doubt
    bool for_later = false;
  };

  // Made before the loop runs.
  Host(EventLoop& loop_in, Core& core_in, Paths paths_in);

  // One operation at a time on each VM's guest.
  std::timed_mutex& mutex_of(VmId vm);
  std::optional<Run> run_of(VmId vm);
  VmRecord record_of(VmId vm);
  std::string name_of(VmId vm);
  std::string name_of(MachineId machine);
  Config config();
  // Also lets QEMU in, and tells the fleet what this machine can run.
  HostAbilities abilities();
  // The same, having asked libvirt again.
  HostAbilities fresh_abilities();
  // The other machines that have said what they can run.
  std::vector<FleetHost> others();
  // The guest of this run, if it exists.
  std::optional<Guest> guest_of(VmId vm, const Run& run);
  // Nothing if we may not read it.
  std::optional<GuestRam> ram_of(const Guest& guest) const;
  Domain domain_for(VmId vm, const std::string& group, const std::string& xml, Start start);
  // As it would boot here, under the VM's own name and UUID, but with no socket that works.
  Domain sample_domain(const std::string& definition, uint64_t variables_bytes);
  // Both throw if this machine could not boot that, and return what it would do without.
  std::vector<std::string> try_definition(const std::string& definition, uint64_t variables_bytes,
                                          Hypervisor::Strictness strictness = Hypervisor::Strictness::lenient);
  std::vector<std::string> try_definition(VmId vm, const std::string& definition,
                                          Hypervisor::Strictness strictness = Hypervisor::Strictness::lenient);
  // Throws only if this machine could boot the `original`.
  void require_no_worse(VmId vm, const std::string& definition, const std::string& original);
  // What the guest writes that we do not serve.
  Strays strays_of(VmId vm, const Guest& guest);
  // The machine that is known to have the VM's guest, or none.
  MachineId host_of_guest(VmId vm);
  // Calls `start` on the loop with a callback, waits for that, and throws the error that it gets.
  void complete(const std::function<void(const Handover::Done&)>& start);
  // Throws what Handover::acquire() fails with.
  void acquire(VmId vm, const Handover::Terms& terms, const Task& then);
  // Returns when all that is written so far is a durable checkpoint.
  Mark checkpoint(VmId vm);

  KnownPages known_pages() { return {core.hashes, pages}; }
  // It is for the holder of the lock that comes with it.
  std::pair<std::unique_lock<std::timed_mutex>, PageHistory*> history_of(VmId vm, MachineId peer, Duration timeout);

  EventLoop& loop;
  Core& core;
  const Paths paths;
  Hypervisor hypervisor;
  QemuAccess access;
  PageCache pages;
  Channels channels;

 private:
  DomainPlace place_for(VmId vm, const std::string& group, Start start);
  uint64_t variables_bytes_of(VmId vm) const;

  std::mutex mutex_;  // guards the maps, whose entries stay
  std::map<VmId, std::timed_mutex> vm_mutexes_;
  std::map<std::pair<VmId, MachineId>, std::pair<std::timed_mutex, PageHistory>> histories_;
};

}  // namespace vmroam
