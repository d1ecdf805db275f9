// Keeps a domain defined in libvirt for each VM, so that virsh and virt-manager list it on every machine, and takes
// what is changed there into the VM's definition.
//
// Such a domain names exports that do not exist. With the hook, starting it takes the VM over and makes them; without
// the hook, QEMU finds no disk. Either way a name serves one run, and then the domain is defined again with a new one.
// It is used off the loop.
#pragma once

#include "agent/guests/host.hpp"
#include "agent/guests/listing.hpp"

namespace vmroam {

class ListedDomains {
 public:
  explicit ListedDomains(Host& host) : host_(host) {}

  // Cheap if nothing has changed.
  void refresh();
  // libvirt is about to start the domain of this run, and waits for the answer, so this never calls libvirt.
  void admit(VmId vm, const std::string& group);

  // Whether the VM's domain has changes that are not yet in its definition.
  bool has_changes(VmId vm) { return changed_listing(vm, host_.hypervisor.defined()).has_value(); }
  // Has the primary take them. If that throws, they stay for another try. The caller has the VM's lock.
  void adopt_changes(VmId vm);
  // What could not be taken is told once. The caller has the VM's lock.
  void tell_refusals(VmId vm, Reporter& reporter);
  // Sentences about changes that wait or were refused.
  std::vector<std::string> troubles(VmId vm) const;

 private:
  // All that a domain is made of. It is defined again when any of this changes.
  struct Inputs {
    std::string definition;
    std::vector<FleetHost> others;
    uint64_t ability_changes = 0;
    bool has_variables = false;
    std::string name{};
    bool runs_here = false;  // only if it has yet to get that name, which libvirt gives to none that runs

    bool operator==(const Inputs&) const = default;
  };

  struct Defined {
    std::string group;  // "" if it must be defined again
    Inputs inputs;
    FirmwareNeeds firmware;
  };

  using Domains = std::map<VmId, std::string>;

  void sweep(const std::set<VmId>& vms, const Domains& domains);
  void refresh(VmId vm, const Domains& domains);
  void set_title(VmId vm, const std::string& listed);
  // What we listed, and what libvirt has now.
  std::optional<std::pair<Listing, std::string>> changed_listing(VmId vm, const Domains& domains) const;
  bool is_renamed(VmId vm, const Listing& listing, const std::string& now) const;
  void define(VmId vm, const Inputs& inputs);

  Host& host_;
  mutable std::mutex mutex_;  // guards all below
  std::map<VmId, Defined> defined_;
  std::map<VmId, std::string> waiting_;  // why its changes have not been taken
  std::optional<std::string> swept_uri_;
};

}  // namespace vmroam
