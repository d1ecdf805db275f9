// What one machine's hypervisor offers.
#pragma once

#include <sys/types.h>

#include <functional>
#include <map>

#include "agent/hypervisor/uefi_files.hpp"
#include "common/model/records.hpp"

namespace vmroam {

struct HostAbilities {
  HostProfile profile;
  unsigned long libvirt_version = 0;  // 7.2.1 is 7002001
  unsigned long qemu_version = 0;
  std::string emulator;                              // QEMU's path
  std::set<std::string> displays;                    // like "spice"
  std::optional<uid_t> qemu_user;                    // if it is not us
  std::set<std::string> security_models;             // like "apparmor"
  std::map<std::string, std::string> model_vendors;  // of each CPU model that libvirt knows
  std::vector<UefiFirmware> firmware;

  bool operator==(const HostAbilities&) const = default;
};

// Gives the features of one of libvirt's CPU models, or none if this libvirt does not know the model.
using ModelFeatures = std::function<std::set<std::string>(const std::string& model)>;

// libvirt's XML about a machine. It has no domain capabilities for a way of running guests that does not work there.
struct Capabilities {
  std::string of_host;
  std::optional<std::string> of_kvm;
  std::optional<std::string> of_emulation;
};

// All but the versions and the firmware. One of the two ways must work.
HostAbilities read_abilities(const Capabilities& capabilities, const ModelFeatures& features_of);

// Whether a CPU feature is one of the many parts of "vmx", which only newer libvirts have names for.
inline bool is_vmx_detail(const std::string& feature) { return feature.starts_with("vmx-"); }
// These two say that a socket has several threads. QEMU sets them by the guest's topology, whatever was asked for.
inline bool follows_topology(const std::string& feature) { return feature == "ht" || feature == "cmp_legacy"; }

// Every feature that a guest could move with, of the XML of a CPU that is a model and the differences from it. None if
// the model is unknown.
std::set<std::string> features_in(const std::string& cpu_xml, const ModelFeatures& features_of);

}  // namespace vmroam
