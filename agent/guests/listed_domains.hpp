// Keeps a domain defined in libvirt for each VM, so that virsh and virt-manager list it on every machine, and takes
// what is changed there into the VM's definition.
//
// Such a domain names exports that do not exist. With the hook, starting it takes the VM over and makes them; without
// the hook, QEMU finds no disk. Either way a name serves one run, and then the domain is defined again with a new one.
// It is used off the loop.
#pragma once

#include "agent/api/run_api.hpp"
#include "agent/guests/firmware.hpp"
#include "agent/guests/host.hpp"
#include "agent/guests/listing.hpp"
#include "agent/guests/vm_locks.hpp"
#include "agent/memory/page_cache.hpp"

namespace vmroam {

class ListedDomains {
 public:
  ListedDomains(const CoreApi& api, const Store& store, Hypervisor& hypervisor, Host& host, const Firmware& firmware,
                VmLocks& locks, PageCache& pages, const Paths& paths)
      : fleet_(api),
        runs_(api),
        vms_(api),
        store_(store),
        hypervisor_(hypervisor),
        host_(host),
        firmware_(firmware),
        locks_(locks),
        pages_(pages),
        paths_(paths) {}

  // Brings libvirt's list into line with the VMs, and takes what has been changed there. It is cheap if nothing has.
  void refresh();
  // Begins the run of a listed domain that libvirt is about to start, or throws why it must not. libvirt waits for the
  // answer, so this never calls libvirt.
  void admit(VmId vm, const std::string& group);

  // Returns whether the VM's domain has changes that are not yet in its definition.
  bool has_changes(VmId vm) { return changed_listing(vm, hypervisor_.defined()).has_value(); }
  // Has the primary take them. If that throws, they stay for another try. The caller has the VM's lock.
  void adopt_changes(VmId vm);
  // Gives a notice for each change that could not be taken, once. The caller has the VM's lock.
  void tell_refusals(VmId vm, Reporter& reporter);
  // Returns sentences about changes that wait or were refused.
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

  const FleetApi fleet_;
  const RunApi runs_;
  const VmApi vms_;
  const Store& store_;
  Hypervisor& hypervisor_;
  Host& host_;
  const Firmware& firmware_;
  VmLocks& locks_;
  PageCache& pages_;
  const Paths& paths_;

  mutable Mutex mutex_;
  std::map<VmId, Defined> defined_ GUARDED_BY(mutex_);
  std::map<VmId, std::string> waiting_ GUARDED_BY(mutex_);  // why its changes have not been taken
  std::optional<std::string> swept_uri_ GUARDED_BY(mutex_);
};

}  // namespace vmroam
