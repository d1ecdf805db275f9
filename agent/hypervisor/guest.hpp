// An active domain of ours. Every call may block, so none is made on the loop.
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
    stalled,  // paused by a failed request to its disk
    asleep,   // it has suspended itself to its memory
    crashed,  // its kernel has panicked, and libvirt keeps it for a debugger
    busy,     // libvirt is starting, saving or ending it, and will soon leave it in another state
  };

  struct Migration {
    enum class Status { under_way, completed, failed };

    Status status = Status::failed;
    uint64_t remaining_bytes = 0;
    uint64_t total_bytes = 0;
    bool throttled = false;
    std::string error;
    unsigned passes = 0;  // at least
  };

  struct Handle;
  Guest(std::shared_ptr<Handle> handle, DomainTag tag) : handle_(std::move(handle)), tag_(std::move(tag)) {}

  const DomainTag& tag() const { return tag_; }
  std::string name() const;
  State state() const;
  // As another libvirt needs it to take the guest's memory.
  std::string xml() const;
  // As it runs here.
  std::string local_xml() const;
  // Nothing unless its memory is in one piece.
  std::optional<GuestRam::Place> main_memory() const;

  void pause() const;
  // If libvirt died just after saving it, that memory stops being its disk's as soon as it runs. resume() does this.
  // A save that libvirt is still finishing is left alone.
  void forget_managed_save() const;
  // Also wakes one that is asleep.
  void resume() const;
  void press_power_button() const;
  void pull_plug() const;

  void set_network_links(bool up) const;
  // Through the guest agent. Throws if there is none.
  void set_clock(WallTime time) const;
  // Through the guest agent too. Returns false if there is none.
  bool freeze_file_systems() const;
  void thaw_file_systems() const;
  // Into its first CD drive; "" empties that. Throws if it has none.
  void insert_cd(const std::string& iso) const;
  // Returns their names.
  std::vector<std::string> unplug_usb_devices() const;

  // QEMU writes its migration stream into the pipe that this returns, and then stays paused. Closing the pipe makes it
  // fail, and go on as it was. It may not answer other calls while the pipe is full.
  Descriptor begin_migration(Duration allowed_pause) const;
  // True if it has a device or a CPU feature that QEMU cannot save.
  bool refuses_migration() const;
  void allow_pause(Duration pause) const;
  Migration migration() const;
  // Has QEMU read from each disk, which it must do to take up a connection that has broken.
  void touch_disks() const;
  // True if it has not run since its migration completed.
  bool has_left() const;
  // Returns when none is under way.
  void cancel_migration() const;

 private:
  void wake() const;

  std::shared_ptr<Handle> handle_;
  DomainTag tag_;
};

// Of a virDomainState and its reason.
Guest::State guest_state(int state, int reason);

}  // namespace vmroam
