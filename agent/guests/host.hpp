// What this machine can run, and what a VM's definition becomes here. It calls libvirt, so it is used off the loop.
#pragma once

#include "agent/api/fleet_api.hpp"
#include "agent/api/machine_api.hpp"
#include "agent/api/vm_api.hpp"
#include "agent/hypervisor/hypervisor.hpp"
#include "agent/hypervisor/qemu_access.hpp"
#include "agent/hypervisor/unreplicated_writes.hpp"

namespace vmroam {

// The errno of the Error that says that a boot would go without writes that somebody has diverted from a disk.
constexpr int kWritesDiverted = EXDEV;
// Throws that Error if the layout's definition notes such writes. `name` is the VM's.
void require_undiverted(const std::string& name, const Layout& layout);

class Host {
 public:
  // How a domain is to start. By default, a guest arrives with its memory.
  struct Start {
    bool booting = false;
    bool replace_custom_cpu = false;
    bool new_firmware = false;  // and so without its UEFI variables
    unsigned without = 0;       // the RiskyPart flags of the devices to leave out
    bool for_later = false;     // it is only listed now
  };

  Host(const CoreApi& api, const Store& store, const nbd::Exports& exports, Hypervisor& hypervisor, QemuAccess& access,
       const Paths& paths)
      : fleet_(api),
        machine_(api),
        vms_(api),
        store_(store),
        exports_(exports),
        hypervisor_(hypervisor),
        access_(access),
        control_socket_(paths.control_socket()) {}

  // Returns what libvirt has said of this machine, or throws if it is away. It also lets QEMU in, and tells the fleet.
  HostAbilities abilities();
  // Does the same, having asked libvirt again.
  HostAbilities fresh_abilities();
  // Returns the other machines that have said what they can run.
  std::vector<FleetHost> others() const;

  // Returns the guest of this run, if it exists.
  std::optional<Guest> guest_of(VmId vm, const Run& run);
  // True if that guest's QEMU is connected to its disks.
  bool is_connected(const std::string& group) const { return exports_.is_used(group); }
  // Returns a view of the guest's memory, or nothing if we may not read it.
  std::optional<GuestRam> ram_of(const Guest& guest) const;
  // Returns what the guest writes that we do not serve.
  UnreplicatedWrites unreplicated_writes_of(VmId vm, const Guest& guest) const;

  // Returns the domain that runs `xml` here, on the exports of `group`.
  Domain domain_for(VmId vm, const std::string& group, const std::string& xml, Start start);
  // Returns the domain as it would boot here, under the VM's own name and UUID, but with no socket that works.
  Domain sample_domain(const std::string& definition, uint64_t variables_bytes);
  // Both throw if this machine could not boot the definition, and return notices of what it would do without.
  std::vector<std::string> try_definition(const std::string& definition, uint64_t variables_bytes,
                                          Hypervisor::Strictness strictness = Hypervisor::Strictness::lenient);
  std::vector<std::string> try_definition(VmId vm, const std::string& definition,
                                          Hypervisor::Strictness strictness = Hypervisor::Strictness::lenient);
  // Throws if this machine could boot the `original`, and not the `definition`.
  void require_no_worse(VmId vm, const std::string& definition, const std::string& original);

 private:
  DomainPlace place_for(VmId vm, const std::string& group, Start start);
  uint64_t variables_bytes_of(VmId vm) const;

  const FleetApi fleet_;
  const MachineApi machine_;
  const VmApi vms_;
  const Store& store_;
  const nbd::Exports& exports_;
  Hypervisor& hypervisor_;
  QemuAccess& access_;
  const std::string control_socket_;
};

}  // namespace vmroam
