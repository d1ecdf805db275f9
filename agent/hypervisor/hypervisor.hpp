// libvirt. It connects when it is first needed, and again after libvirt has restarted. Every call may block, so none is
// made on the loop. Safe on any other thread.
#pragma once

#include <map>
#include <memory>
#include <mutex>

#include "agent/hypervisor/domain_xml.hpp"

namespace vmroam {

// An active domain of ours.
class Guest {
 public:
  // A stalled guest was paused by a failed request to its disk.
  enum class State { gone, running, paused, stalled };

  struct Handle;
  Guest(std::shared_ptr<Handle> handle, DomainTag tag) : handle_(std::move(handle)), tag_(std::move(tag)) {}

  const DomainTag& tag() const { return tag_; }
  std::string name() const;
  State state() const;
  void resume() const;
  void press_power_button() const;
  void pull_plug() const;

 private:
  std::shared_ptr<Handle> handle_;
  DomainTag tag_;
};

class Hypervisor {
 public:
  explicit Hypervisor(std::string uri);

  void set_uri(const std::string& uri);
  std::string uri() const;

  HostAbilities abilities();
  std::optional<Guest> find(VmId vm);
  // Sets the name, and says whether the UUID is taken, so that domains which are not this VM's are left alone.
  void find_room(const std::string& vm_name, const std::string& uuid, DomainPlace& place);
  Guest start(const std::string& xml);

  // The XML of somebody's domain, which must not be running.
  std::string stopped_domain(const std::string& name);
  // `volume` is POOL/VOLUME.
  std::string path_of_volume(const std::string& volume);

  struct Connection;

 private:
  std::shared_ptr<Connection> connection();

  mutable std::mutex mutex_;  // guards all below
  std::string uri_;
  std::shared_ptr<Connection> connection_;
};

}  // namespace vmroam
