// Keeps a domain defined in libvirt for each VM, so that virsh and virt-manager list it on every machine.
//
// Such a domain names exports that do not exist. With the hook, starting it takes the VM over and makes them; without
// the hook, QEMU finds no disk. Either way a name serves one run, and then the domain is defined again with a new one.
// It is used off the loop.
#pragma once

#include "agent/guests/host.hpp"

namespace vmroam {

class Standby {
 public:
  explicit Standby(Host& host) : host_(host) {}

  // Cheap if nothing has changed.
  void refresh();
  // Throws if libvirt would not take this as the VM's definition.
  void try_definition(VmId vm, const std::string& definition);
  // libvirt is about to start the domain of this run, and waits for the answer, so this never calls libvirt.
  void admit(VmId vm, const std::string& group);

 private:
  // All that a domain is made of. It is defined again when any of this changes.
  struct Inputs {
    std::string definition;
    std::vector<FleetHost> others;
    uint64_t ability_changes = 0;
    bool has_variables = false;

    bool operator==(const Inputs&) const = default;
  };

  struct Defined {
    std::string group;
    Inputs inputs;
    FirmwareNeeds firmware;
  };

  void define(VmId vm, const Inputs& inputs);

  Host& host_;
  std::mutex mutex_;  // guards all below
  std::map<VmId, Defined> defined_;
  std::optional<std::string> swept_uri_;
};

}  // namespace vmroam
