// Makes and reads libvirt's domain XML. Malformed XML throws.
//
// A VM's *definition* is the same on every machine, and names no socket or firmware file. Each run makes a *domain* of
// it for the machine that it is on.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "agent/hypervisor/fleet_cpu.hpp"
#include "common/model/domain_tag.hpp"

namespace vmroam {

constexpr size_t kMaxDisks = 32;

// The hardware of a new desktop.
struct DesktopSpec {
  struct Disk {
    bool sata = false;
    uint64_t sector_bytes = 512;
  };

  uint64_t memory_bytes = 0;
  unsigned cpus = 0;
  std::vector<std::string> cdroms;  // They are paths of ISO images; "" is an empty drive.
  bool uefi = false;
  bool tpm = false;
  // A desktop whose first disk is on SATA gets a network card that needs no virtio driver either.
  std::vector<Disk> disks = {Disk()};
  bool windows = false;

  // Returns the name that the disk with this index gets, such as "vda".
  std::string disk_name(size_t index) const;
};

// Returns the definition of a new desktop, with a new UUID and MAC address. `spec` must have a disk.
std::string desktop_definition(const std::string& name, const DesktopSpec& spec);

// A location that begins so names a volume of one of libvirt's pools.
inline const std::string kPoolPrefix = "pool:";
// What swtpm calls its state, in the folder that it is given.
inline const std::string kTpmStateFile = "tpm2-00.permall";

// Where a disk of somebody's domain has its data.
struct DiskSource {
  struct Backing {
    std::string path;  // It is like `location`, or another protocol's name, or "" if the XML says that there is none.
    std::string format;
  };

  std::string name;
  std::string location;  // It is a path, an NBD URI, or kPoolPrefix and POOL/VOLUME.
  std::string format;    // It is "" if the XML does not say.
  // The backing files and the external data file, as far as the XML gives them.
  std::vector<Backing> backing;
  std::string data_file;
};

// A definition that was made of somebody's domain, and what must be copied to go with it.
struct Adoption {
  std::string definition;
  std::vector<DiskSource> disks;
  std::vector<std::string> notices;
  // The original's name and UUID, or "".
  std::string original_name;
  std::string uuid;
  // Whether it has UEFI variables and a TPM's state to bring along, and their files if the XML names them.
  bool has_variables = false;
  bool has_tpm = false;
  std::string nvram_file;
  std::string tpm_file;
};

// Makes a definition of somebody's domain. Relative paths start from `folder`. Throws if the domain cannot be imported.
Adoption adopt_domain(std::string_view xml, const std::string& name, const std::string& folder);

// Parts of a host that only a start of QEMU shows to work or not, as the bits of a set.
enum RiskyPart : unsigned { kHostSound = 1, kCdServer = 2, kCounters = 4 };

// All that make_domain() needs to know of this machine and this run.
struct DomainPlace {
  DomainTag tag;
  std::string name;
  std::string uuid;  // It is for libvirt; the guest sees the definition's.
  MachineId machine = MachineId::none;
  std::string nbd_socket;
  std::string nvram_file;
  uint64_t variables_bytes = 0;  // This is the size of the VM's file of UEFI variables, or 0.
  std::string tpm_socket;
  HostAbilities host;
  ModelFeatures features_of;
  std::function<bool(const std::string&)> has_network;
  std::function<bool(const std::string& pool, const std::string& volume)> has_volume;
  bool for_later = false;  // The domain does not start now, so a port that is in use now does not count.

  // The fields from here on matter only to a guest that boots: one that arrives keeps the hardware that it has.
  bool booting = false;
  std::vector<FleetHost> others;
  bool replace_custom_cpu = false;  // The fleet's CPU also replaces a model that the user chose.
  unsigned without = 0;             // These bits of RiskyPart are taken to be missing here.
  bool warm_memory = false;
  bool must_share_memory = false;  // The agent can read its memory only as a memfd.
};

// What must be ready before a domain starts.
struct FirmwareNeeds {
  std::optional<UefiFirmware> uefi;
  bool keeps_variables = true;  // The VM has UEFI variables of its own, and needs no blank ones.
  bool tpm = false;
};

// A domain for this machine.
struct Domain {
  std::string xml;
  FirmwareNeeds firmware;
  std::vector<std::string> notices;  // They tell the user what was changed for this machine.
  unsigned risky_parts = 0;          // These bits of RiskyPart apply to it.
};

// Makes this machine's domain of a definition, or of the XML of a guest that ran elsewhere. Each disk's export is named
// by the run, "-" and the disk. Throws if a guest that arrives cannot run here.
Domain make_domain(const std::string& xml, const DomainPlace& place);

// Where the files of a domain that does without vmroam lie. A disk's is named by the disk, "." and the format.
struct PlainFiles {
  std::string folder;
  std::string disk_format;
  std::string variables;
  std::string tpm_folder;
};

// Makes a domain for plain libvirt of a definition, or of the domain that was made of it.
std::string plain_domain(const std::string& xml, const std::string& name, const PlainFiles& files);

// These return the name and the UUID that a definition gives.
std::string name_in(const std::string& definition);
std::string uuid_in(const std::string& definition);
// Returns the definition with the machine type and the firmware of the guest that was made of it, so that the guest's
// hardware stays the same.
std::string with_hardware_of(const std::string& definition, const std::string& guest_xml, const HostProfile& host);
// Returns the guest's XML with the CPU vendor that it has seen, for its next host. A guest under KVM sees its host's
// vendor unless its CPU names one.
std::string with_cpu_vendor(const std::string& guest_xml, const HostProfile& host);
// Returns the definition with a new name, UUID and MAC addresses.
std::string cloned_definition(const std::string& definition, const std::string& name);
// Returns whether its guest would give up on a read that takes a minute.
bool has_disk_timeouts(const std::string& guest_xml);
// Returns whether the guest runs without KVM.
bool is_emulated(const std::string& guest_xml);
// Returns the XML without its passed-through USB devices, which are unplugged before a guest's memory leaves it.
std::string without_usb_devices(const std::string& guest_xml);
// Returns sentences about what would keep its guest from moving, or stays on one machine.
std::vector<std::string> obstacles_to_moving(const std::string& definition);

}  // namespace vmroam
