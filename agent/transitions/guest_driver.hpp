// All that a suspend, a restore and a live switch need of a hypervisor. agent/guests implements it with libvirt, and
// the simulation with a model guest. Every call may block, and throws if it fails.
#pragma once

#include "agent/api/reporter.hpp"
#include "agent/links/channels.hpp"
#include "agent/memory/stream.hpp"
#include "agent/mobility/runs.hpp"

namespace vmroam {

namespace wire {
class GuestState;
class MirrorOffer;
}  // namespace wire

// A guest that exists on this machine, whether it runs or is paused.
class DrivenGuest {
 public:
  virtual ~DrivenGuest() = default;

  // Lets it run. It does nothing to one that runs already.
  virtual void resume() = 0;
  // Ends it at once.
  virtual void force_off() = 0;
  virtual void set_network_links(bool up) = 0;
  virtual void set_clock(WallTime time) = 0;
  // Returns whether a guest agent is connected, which set_clock() needs.
  virtual bool has_guest_agent() { return false; }

  // Throws unless its memory could be taken out now. Returns whether it is to run when that has been put back.
  virtual bool prepare_to_leave() = 0;
  // These return the description of its hardware that GuestDriver::begin_loading() takes: before its memory is sent,
  // and after that has been saved.
  virtual std::string domain_to_send() = 0;
  virtual std::string domain_to_save() = 0;
  // Tells a target that keeps mirrors of the guest's mirror here, if it can have one.
  virtual void offer_mirror(wire::GuestState& /*offer*/) {}
  // Sends its memory to a LoadingGuest while it runs. It returns when all has been sent, and the guest is paused then.
  // The guest must not stop before the target has said `go`, which `await_go` waits for.
  virtual void send_memory(Channel& channel, bool is_near, const Task& await_go) = 0;
  // Pauses it, and gives all its memory to `take`.
  virtual void save_memory(const std::function<void(const MemoryBatch&)>& take, Reporter& reporter) = 0;
  // Throws if the memory that it gave out may not fit its disks, as when somebody has resumed it since.
  virtual void require_unchanged() = 0;
  // Stops giving out its memory, if it still does.
  virtual void cancel_migration() = 0;
};

// A new guest that waits for its memory. Unless finish() has returned, destroying this gives the guest up.
class LoadingGuest {
 public:
  virtual ~LoadingGuest() = default;

  // Takes the next part of a saved memory.
  virtual void feed(const MemoryBatch& batch) = 0;
  // Takes all that DrivenGuest::send_memory() sends, up to the source's word that it has ended.
  virtual void receive_memory(Channel& channel, Reporter& reporter) = 0;
  // Returns when the guest is whole, and paused.
  virtual void finish() = 0;
};

class GuestDriver {
 public:
  struct Arrival {
    VmId vm;
    std::string group;         // the name of its run
    std::string domain;        // from a DrivenGuest
    CheckpointPtr checkpoint;  // which has its firmware's state
    MachineId source;          // where it ran last
    bool is_far = false;       // its memory comes over a slow link
    // If the source has offered a mirror, pages come on this channel while the guest is being made.
    const wire::MirrorOffer* mirror = nullptr;
    Channel* channel = nullptr;
  };

  virtual ~GuestDriver() = default;

  // Returns the guest of this run, or null if that is gone. It throws if there is no telling.
  virtual std::unique_ptr<DrivenGuest> find(VmId vm, const Run& run) = 0;
  // Makes a guest with all but its memory, in the place of any that an earlier run has left.
  virtual std::unique_ptr<LoadingGuest> begin_loading(const Arrival& arrival, Reporter& reporter) = 0;

  // Puts what has changed of the guest's UEFI variables and TPM into the VM's open head.
  virtual void store_firmware(VmId vm) = 0;
  // Removes their files, once the run has ended.
  virtual void remove_firmware(VmId vm) = 0;
  // If the hypervisor has saved and ended the guest on its own, puts that memory into the open head and returns true.
  virtual bool adopt_managed_save(VmId vm, const Run& run) = 0;
  // Removes the hypervisor's copy of that memory.
  virtual void remove_managed_save(const Run& run) = 0;
};

}  // namespace vmroam
