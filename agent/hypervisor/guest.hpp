// An active domain of ours. Every call may block, so none is made on the loop. A failure of libvirt or QEMU throws.
#pragma once

#include <memory>
#include <vector>

#include "agent/memory/guest_ram.hpp"
#include "common/model/domain_tag.hpp"
#include "common/os/descriptor.hpp"
#include "common/time.hpp"

namespace vmroam {

class Guest {
 public:
  enum class State {
    gone,
    running,
    paused,
    stalled,  // It was paused by a failed request to its disk.
    asleep,   // It has suspended itself to its memory.
    crashed,  // Its kernel has panicked, and libvirt keeps it for a debugger.
    busy,     // libvirt is starting, saving or ending it, and will soon leave it in another state.
  };

  // What QEMU says of its migration.
  struct Migration {
    enum class Status { under_way, completed, failed };

    Status status = Status::failed;
    uint64_t remaining_bytes = 0;
    uint64_t total_bytes = 0;
    bool throttled = false;  // QEMU is slowing the guest down.
    std::string error;
    unsigned passes = 0;  // QEMU has made at least this many.
  };

  struct Handle;
  Guest(std::shared_ptr<Handle> handle, DomainTag tag) : handle_(std::move(handle)), tag_(std::move(tag)) {}

  const DomainTag& tag() const { return tag_; }
  // Returns the domain's name in libvirt.
  std::string name() const;
  // Asks libvirt for its state. A domain that no longer exists is `gone`.
  State state() const;
  // Returns its XML as another libvirt needs it to take the guest's memory, with the CPU that the guest got.
  std::string xml() const;
  // Returns its XML as it runs here.
  std::string local_xml() const;
  // Returns the size of its main memory.
  uint64_t memory_bytes() const;
  // Returns where its memory lies in QEMU's process, or nothing unless that is in one piece.
  std::optional<GuestRam::Place> main_memory() const;

  // Stops its processors.
  void pause() const;
  // Removes a managed save of this run, unless libvirt is still finishing it. One is left if libvirt died just after
  // saving, and that memory stops matching the disk as soon as the guest runs. resume() calls this.
  void forget_managed_save() const;
  // Lets it run, and wakes it if it is asleep.
  void resume() const;
  // Asks it to shut down, and does not wait.
  void press_power_button() const;
  // Ends QEMU at once.
  void force_off() const;

  // Sets the links of its network cards up or down, apart from those that the user has set down.
  void set_network_links(bool up) const;
  bool has_guest_agent() const;
  // Sets its clock through the guest agent. Throws if there is none.
  void set_clock(WallTime time) const;
  // Freezes its file systems through the guest agent. Returns false if there is none, or that fails.
  bool freeze_file_systems() const;
  // Undoes that. Returns false if the guest could not answer, so that they may be frozen still, or become so later.
  bool thaw_file_systems() const;
  // Puts `iso` into its first CD drive; "" empties that. Throws if it has none.
  void insert_cd(const std::string& iso) const;
  // Unplugs its passed-through USB devices, waits a while for them to go, and returns their names.
  std::vector<std::string> unplug_usb_devices() const;

  // Starts a migration. QEMU writes its stream into `writer`, a pipe or a socket, and then stays paused. Closing the
  // other end makes it fail, and go on as it was. It may not answer other calls while nobody reads.
  void begin_migration(int writer, Duration allowed_pause) const;
  // Returns whether it has a device or a CPU feature that QEMU cannot save.
  bool refuses_migration() const;
  // Changes how long the migration may pause the guest for.
  void allow_pause(Duration pause) const;
  // Asks QEMU how the migration stands.
  Migration migration() const;
  // Has QEMU read from each disk, which it must do to take up a connection that has broken.
  void touch_disks() const;
  // Returns whether its migration has completed, and it has not run since.
  bool has_left() const;
  // Cancels its migration, and returns when none is under way.
  void cancel_migration() const;

 private:
  void wake() const;

  std::shared_ptr<Handle> handle_;
  DomainTag tag_;
};

// Translates a virDomainState and its reason.
Guest::State guest_state(int state, int reason);

}  // namespace vmroam
