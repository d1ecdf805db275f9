// The GuestDriver of a real machine: libvirt and QEMU. It is used off the loop, under the VM's lock.
#pragma once

#include "agent/api/run_api.hpp"
#include "agent/guests/firmware.hpp"
#include "agent/guests/host.hpp"
#include "agent/memory/page_stores.hpp"
#include "agent/transitions/guest_driver.hpp"

namespace vmroam {

class LibvirtDriver final : public GuestDriver {
 public:
  LibvirtDriver(const CoreApi& api, Store& store, Hypervisor& hypervisor, Host& host, const Firmware& firmware,
                PageStores& pages, const Paths& paths)
      : fleet_(api),
        machine_(api),
        runs_(api),
        vms_(api),
        store_(store),
        hypervisor_(hypervisor),
        host_(host),
        firmware_(firmware),
        pages_(pages),
        paths_(paths) {}

  // Returns a guest that the caller has found already, as Transitions takes it.
  std::unique_ptr<DrivenGuest> drive(VmId vm, const Guest& guest);

  std::unique_ptr<DrivenGuest> find(VmId vm, const Run& run) override;
  std::unique_ptr<LoadingGuest> begin_loading(const Arrival& arrival, Reporter& reporter) override;
  void store_firmware(VmId vm) override { firmware_.store(vm); }
  void remove_firmware(VmId vm) override { firmware_.remove(vm); }
  bool adopt_managed_save(VmId vm, const Run& run) override;
  void remove_managed_save(const Run& run) override { hypervisor_.remove_managed_save(run.group); }

 private:
  void warn_of_other_vendor(MachineId source, Reporter& reporter);
  void tell_of_lost_save(VmId vm, const std::string& cause);

  const FleetApi fleet_;
  const MachineApi machine_;
  const RunApi runs_;
  const VmApi vms_;
  Store& store_;
  Hypervisor& hypervisor_;
  Host& host_;
  const Firmware& firmware_;
  PageStores& pages_;
  const Paths& paths_;
};

}  // namespace vmroam
