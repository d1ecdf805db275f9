// libvirt's domain XML.
//
// A VM's *definition* is the same on every machine, and names no socket or firmware file. Each run makes a *domain*
// of it for the machine that it is on.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/ids.hpp"

namespace vmroam {

struct DesktopSpec {
  uint64_t memory_bytes = 0;
  unsigned cpus = 0;
  std::string cdrom;
  bool uefi = false;
  bool tpm = false;
};

// The name of a desktop's one disk.
inline const std::string kFirstDisk = "vda";

std::string desktop_definition(const std::string& name, const DesktopSpec& spec);

inline const std::string kPoolPrefix = "pool:";

struct DiskSource {
  std::string name;
  std::string location;  // a path, an NBD URI, or kPoolPrefix and POOL/VOLUME
  std::string format;    // "" if the XML does not say
};

struct Adoption {
  std::string definition;
  std::vector<DiskSource> disks;
  std::string nvram_file;  // or ""
  std::string uuid;        // the original's, or ""
  bool has_tpm = false;
  std::vector<std::string> warnings;
};

// Makes a definition of somebody's domain. Relative paths start from `folder`. The original may live on beside it if
// the copy gets a `new_uuid`.
Adoption adopt_domain(std::string_view xml, const std::string& name, const std::string& folder, bool new_uuid);

// What one machine's hypervisor offers.
struct HostAbilities {
  bool kvm = false;
  bool spice = false;
};

// What marks a domain as ours.
struct DomainTag {
  VmId vm = VmId::none;
  std::string run;

  bool operator==(const DomainTag&) const = default;
};

struct DomainPlace {
  DomainTag tag;
  std::string name;
  bool uuid_is_taken = false;
  std::string nbd_socket;
  std::string nvram_file;
  std::string tpm_socket;
  HostAbilities host;
};

struct Domain {
  std::string xml;
  bool has_nvram = false;
  bool has_tpm = false;
  std::vector<std::string> notices;
};

// Each disk's export is named by the run, "-" and the disk.
Domain make_domain(const std::string& definition, const DomainPlace& place);

std::string uuid_in(const std::string& definition);

inline constexpr const char* kTagNamespace = "urn:vmroam:1";
// Reads the metadata element of that namespace.
std::optional<DomainTag> parse_tag(std::string_view element);

}  // namespace vmroam
