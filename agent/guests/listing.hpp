// What we last listed in libvirt for a VM. It is kept in a file, because somebody may change that domain while the
// agent is down, or while the VM's primary is out of reach.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/config/paths.hpp"
#include "common/model/ids.hpp"

namespace vmroam {

struct Listing {
  std::string xml;  // as libvirt printed it
  std::string vm_name;
  std::string uri;
  unsigned long libvirt_version = 0;
  std::vector<std::string> refusals;  // of changes and saves, until the user has been told

  // Adds a refusal, unless it has that already, or very many.
  void add_refusal(const std::string& text);

  // Reads the VM's file. Returns nothing if there is none, or it is damaged.
  static std::optional<Listing> load(const Paths& paths, VmId vm);
  // These replace and remove that file.
  void save(const Paths& paths, VmId vm) const;
  static void remove(const Paths& paths, VmId vm);
};

}  // namespace vmroam
