// What one machine's hypervisor offers, as read from libvirt's XML.
#pragma once

#include <sys/types.h>

#include <functional>
#include <map>

#include "agent/hypervisor/uefi_files.hpp"
#include "common/model/records.hpp"

namespace vmroam {

struct HostAbilities {
  HostProfile profile;
  unsigned long libvirt_version = 0;  // Version 7.2.1 is 7002001.
  unsigned long qemu_version = 0;
  std::string emulator;                              // This is QEMU's path.
  std::set<std::string> displays;                    // They are names like "spice".
  std::optional<uid_t> qemu_user;                    // It is set if QEMU runs as another user than we do.
  std::set<std::string> security_models;             // They are names like "apparmor".
  std::map<std::string, std::string> model_vendors;  // It has each CPU model that libvirt knows.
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

// Reads all abilities but the versions and the firmware. At least one of KVM and emulation must work.
HostAbilities read_abilities(const Capabilities& capabilities, const ModelFeatures& features_of);

// Returns whether a CPU feature is one of the many parts of "vmx", which only newer libvirts have names for.
inline bool is_vmx_detail(const std::string& feature) { return feature.starts_with("vmx-"); }
// Returns whether a feature is one of the two that say that a socket has several threads. QEMU sets them by the guest's
// topology, whatever was asked for.
inline bool follows_topology(const std::string& feature) { return feature == "ht" || feature == "cmp_legacy"; }

// Returns every feature of a CPU that a guest could move with, or none if its model is unknown. The XML gives a model
// and the differences from it.
std::set<std::string> features_in(const std::string& cpu_xml, const ModelFeatures& features_of);

}  // namespace vmroam
